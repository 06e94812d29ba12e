package store

import (
	"cmp"
	"slices"
)

// Watch is the keys with Low <= key < High, and the revision at which they were read.
type Watch struct {
	Low, High []byte
	Since     Revision
}

// AnyChanged reports whether a key of any watch was written or deleted after
// its Since, or a watch is older than the history. The view must be of the newest state.
//
// There are two ways to tell: by the newest version of each watched key, or by
// the history since the oldest watch. AnyChanged tries the first until it has
// cost about as much as the second would, so it costs in proportion to the cheaper.
func (v *View) AnyChanged(watches []Watch) bool {
	oldest := v.pos.Rev
	for _, w := range watches {
		oldest = min(oldest, w.Since)
	}
	if oldest < v.pos.Horizon {
		return true
	}
	if oldest == v.pos.Rev {
		return false
	}
	watched := indexWatches(watches)
	if v.anyMasked(watched) || v.anyOverlaid(watched) {
		return true
	}
	changed, finished := v.anyNewerVersion(watched, v.historyCost(oldest)/2)
	if finished {
		return changed
	}
	return v.anyInHistory(watched, oldest)
}

// indexWatches gives each watched key the oldest revision of the watches that hold it.
func indexWatches(watches []Watch) *rangeMap[Revision] {
	newestFirst := slices.Clone(watches)
	slices.SortFunc(newestFirst, func(a, b Watch) int { return cmp.Compare(b.Since, a.Since) })
	watched := newRangeMap[Revision]()
	for _, w := range newestFirst {
		r := keyRange{low: asString(w.Low), high: asString(w.High)}
		if r.low < r.high {
			watched.overwrite(ranged[Revision]{r, w.Since}, func(string) {})
		}
	}
	return watched
}

// anyMasked reports whether a mask stands for a change to a watched key.
func (v *View) anyMasked(watched *rangeMap[Revision]) (found bool) {
	if v.masks.isEmpty() {
		return false
	}
	watched.each(keyRange{}, func(w ranged[Revision]) bool {
		v.masks.each(w.keyRange, func(m mask) bool {
			if m.value.rev > w.value {
				key, _ := v.scanVersions(w.intersect(m.keyRange), live).nextVersion()
				found = key != nil
			}
			return !found
		})
		return !found
	})
	return found
}

// anyNewerVersion looks at the watched keys. It gives up after so much work.
func (v *View) anyNewerVersion(watched *rangeMap[Revision], work int) (changed, finished bool) {
	limit := v.work + work
	watched.each(keyRange{}, func(w ranged[Revision]) bool {
		c := v.scanVersions(w.keyRange, live, dead)
		for !changed && v.work <= limit {
			key, newest := c.nextVersion()
			if key == nil {
				break
			}
			changed = newest.changedAt() > w.value
		}
		return !changed && v.work <= limit
	})
	return changed, changed || v.work <= limit
}

// anyInHistory looks at the changes after oldest.
func (v *View) anyInHistory(watched *rangeMap[Revision], oldest Revision) (changed bool) {
	v.eachUndo(oldest+1, func(rev Revision, u undo) bool {
		w, ok := watched.at(asString(u.key))
		if ok && len(u.key) > 0 && rev > w.value {
			newest := v.newest(u.key) // it has no record only if a salvage has dropped that
			changed = newest.rec == nil || newest.changedAt() > w.value
		}
		return !changed
	})
	return changed
}
