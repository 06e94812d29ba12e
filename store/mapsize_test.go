package store

import (
	"math"
	"testing"
)

func TestMapLeavesRoomForASecondFileAndTheHeap(t *testing.T) {
	const gib = 1 << 30
	for _, c := range []struct{ limit, file, want uint64 }{
		{math.MaxUint64, 0, largestMap},
		{16_000_000 << 10, 0, 4 * gib},
		{16_000_000 << 10, 4 * gib, 6 * gib},
		{16_000_000 << 10, 12 * gib, 6 * gib}, // bbolt maps the whole file whatever it is asked
		{4 * gib, 0, gib / 2},
		{gib, 0, smallestMap},
	} {
		if got := mapSizeWithin(c.limit, c.file); uint64(got) != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
