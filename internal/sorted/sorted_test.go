package sorted

import (
	"maps"
	"testing"
)

func TestFloorAndCeilingIncludeTheKey(t *testing.T) {
	m := NewMap[int, string]()
	m.Set(10, "ten")
	m.Set(20, "twenty")
	for _, c := range []struct{ key, floor, ceiling int }{
		{9, 0, 10}, {10, 10, 10}, {15, 10, 20}, {20, 20, 20}, {21, 20, 0},
	} {
		if got, _, found := m.Floor(c.key); got != c.floor || found != (c.floor != 0) {
			t.Errorf("Floor(%d) = %d, %v, want %d", c.key, got, found, c.floor)
		}
		if got, _, found := m.Ceiling(c.key); got != c.ceiling || found != (c.ceiling != 0) {
			t.Errorf("Ceiling(%d) = %d, %v, want %d", c.key, got, found, c.ceiling)
		}
	}
}

func TestCloneIsUntouchedByLaterChanges(t *testing.T) {
	m := NewMap[int, string]()
	m.Set(1, "old")
	m.Set(2, "old")
	clone := m.Clone()
	m.Set(1, "new")
	m.Delete(2)
	m.Set(3, "new")
	got := maps.Collect(clone.Scan)
	if want := map[int]string{1: "old", 2: "old"}; !maps.Equal(got, want) {
		t.Errorf("the clone holds %v, want %v", got, want)
	}
}
