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

// anyFired reads the history since the oldest watch once, whatever the size of the spans.
func anyFired(v *store.View, watches []Watch) bool {
	if len(watches) == 0 {
		return false
	}
	watches = slices.Clone(watches)
	slices.SortFunc(watches, func(a, b Watch) int { return bytes.Compare(a.Low, b.Low) })
	oldest := watches[0].Since
	reach := make([][]byte, len(watches)) // the highest end among watches[:i+1]
	for i, w := range watches {
		oldest, reach[i] = min(oldest, w.Since), w.High
		if i > 0 && bytes.Compare(reach[i-1], w.High) > 0 {
			reach[i] = reach[i-1]
		}
	}
	fired := false
	err := v.ChangesAfter(oldest, func(c store.Change) bool {
		i := sort.Search(len(watches), func(i int) bool { return bytes.Compare(watches[i].Low, c.Key) > 0 })
		for i--; i >= 0 && !fired && bytes.Compare(c.Key, reach[i]) < 0; i-- {
			fired = c.Rev > watches[i].Since && bytes.Compare(c.Key, watches[i].High) < 0
		}
		return !fired
	})
	return fired || errors.Is(err, kverr.ErrCompacted)
}
