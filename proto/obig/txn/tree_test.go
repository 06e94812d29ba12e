package txn

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestEarlierVersionsOfATreeNeverChange(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	trees, models := []tree[int]{{}}, []map[byte]int{{}}
	for version := 1; version < 300; version++ {
		from := max(0, version-1-rng.IntN(3))
		next, model := trees[from], maps.Clone(models[from])
		d := draft{version: uint64(version)}
		for range rng.IntN(10) {
			key := byte(rng.IntN(64))
			if model[key] != 0 && rng.IntN(2) == 0 {
				next.remove(&d, []byte{key})
				delete(model, key)
				continue
			}
			if old := next.set(&d, []byte{key}, version); old != model[key] {
				t.Fatalf("version %d replaced %d, want %d", version, old, model[key])
			}
			model[key] = version
		}
		trees, models = append(trees, next), append(models, model)
	}
	for version, tr := range trees {
		var keys []byte
		got := map[byte]int{}
		for n := range tr.root.each {
			keys = append(keys, n.key[0])
			got[n.key[0]] = n.value
		}
		if !slices.IsSorted(keys) || tr.len != len(keys) || !maps.Equal(got, models[version]) {
			t.Fatalf("version %d has %v, want %v", version, got, models[version])
		}
	}
}

func TestChangingATreeCopiesFewNodes(t *testing.T) {
	var tr tree[int]
	const n = 1 << 12
	for i := range n {
		tr.set(&draft{version: 1}, []byte{byte(i >> 8), byte(i)}, i)
	}
	d := draft{version: 2, kept: 1}
	tr.set(&d, []byte{n >> 8}, n)
	if d.copies < 1 || d.copies > 100 {
		t.Errorf("one more key copied %d nodes", d.copies)
	}
}
