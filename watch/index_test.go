package watch

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"kvd/internal/testutil"
	"kvd/store/tree"
)

func randomText(rng *rand.Rand, most int, pieces ...string) string {
	text := "/" + pieces[0]
	for range rng.IntN(most) {
		text += pieces[rng.IntN(len(pieces))]
	}
	return text
}

func (n *node) count() (nodes int) {
	if n == nil {
		return 0
	}
	for _, child := range n.literals {
		nodes += child.count()
	}
	return 1 + nodes + n.inName.count() + n.anywhere.count()
}

func TestIndexFindsEveryMatchingGlobOnce(t *testing.T) {
	const seed = 1
	rng := rand.New(rand.NewPCG(seed, 0))
	var x index
	var groups []*group
	for range 2000 {
		pattern := randomText(rng, 8, "a", "b", "ab", "/a", "/*", "*", "**", "?")
		if rng.IntN(20) == 0 {
			pattern = "/" + strings.Repeat("**a", indexedWildcards-1) + pattern
		}
		if glob := testutil.Value(tree.ParseGlob(pattern)); x.find(glob) == nil {
			groups = append(groups, &group{glob: glob})
			x.add(groups[len(groups)-1])
		}
		if i := rng.IntN(200); i < len(groups) {
			x.remove(groups[i])
			groups = slices.Delete(groups, i, i+1)
		}

		path := randomText(rng, 14, "a", "a", "b", "/a", "/b")
		visits := map[*group]int{}
		x.search(path, 1<<30, func(g *group) int {
			visits[g]++
			return 0
		})
		for _, g := range groups {
			if visits[g] > 1 || (visits[g] == 0 && g.glob.Match(path)) {
				t.Fatalf("seed %d: %s was visited %d times for %s", seed, g.glob, visits[g], path)
			}
		}
	}

	var fresh index
	for _, g := range groups {
		fresh.add(&group{glob: g.glob})
	}
	if got, want := x.root.count(), fresh.root.count(); got != want {
		t.Errorf("seed %d: the index has %d nodes, and %d would do", seed, got, want)
	}
}
