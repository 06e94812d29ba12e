package table

import (
	"bytes"
	"errors"
	"slices"
	"sort"

	"kvd/internal/kverr"
	"kvd/store"
)

// Watch fails a commit if any cell of Span was written after revision Since.
type Watch struct {
	Span
	Since store.Revision
}

// anyFired reports whether any of the watches has fired, or is too old to tell.
// It reads the history since the oldest watch once, so its cost does not depend
// on how many cells the spans hold.
func anyFired(v *store.View, watches []Watch) bool {
	if len(watches) == 0 {
		return false
	}
	oldest := watches[0].Since
	for _, w := range watches {
		oldest = min(oldest, w.Since)
	}
	index := newWatchIndex(watches)
	fired := false
	err := v.ChangesAfter(oldest, func(c store.Change) bool {
		fired = index.firedBy(c)
		return !fired
	})
	return fired || errors.Is(err, kverr.ErrCompacted)
}

// A watchIndex finds the watches, which may overlap, whose spans hold a key.
type watchIndex struct {
	watches []Watch  // sorted by Low
	maxHigh [][]byte // maxHigh[i] is the highest High among watches[:i+1]
}

func newWatchIndex(watches []Watch) watchIndex {
	sorted := slices.Clone(watches)
	slices.SortFunc(sorted, func(a, b Watch) int { return bytes.Compare(a.Low, b.Low) })
	maxHigh := make([][]byte, len(sorted))
	for i, w := range sorted {
		maxHigh[i] = w.High
		if i > 0 && bytes.Compare(maxHigh[i-1], w.High) > 0 {
			maxHigh[i] = maxHigh[i-1]
		}
	}
	return watchIndex{watches: sorted, maxHigh: maxHigh}
}

// firedBy reports whether c fires any watch. It goes backwards through the
// watches that start at or before the key, until all that are left end too early.
func (x watchIndex) firedBy(c store.Change) bool {
	started := sort.Search(len(x.watches), func(i int) bool {
		return bytes.Compare(x.watches[i].Low, c.Key) > 0
	})
	for i := started - 1; i >= 0 && bytes.Compare(c.Key, x.maxHigh[i]) < 0; i-- {
		w := &x.watches[i]
		if c.Rev > w.Since && bytes.Compare(c.Key, w.High) < 0 {
			return true
		}
	}
	return false
}
