package watch

import (
	"maps"
	"slices"
)

// A watcherIndex holds the open watchers by the literal prefix of their globs.
// Finding those that may match a path takes one lookup for each length of prefix
// in use, so idle watchers of other paths cost a write almost nothing.
type watcherIndex struct {
	count    int
	byPrefix map[string]map[*Watcher]struct{}

	prefixesOfLength map[int]int // how many keys of byPrefix have each length
	lengths          []int       // the keys of prefixesOfLength, ascending
}

func newWatcherIndex() watcherIndex {
	return watcherIndex{
		byPrefix:         map[string]map[*Watcher]struct{}{},
		prefixesOfLength: map[int]int{},
	}
}

func (x *watcherIndex) add(w *Watcher) {
	prefix := w.glob.Prefix()
	if x.byPrefix[prefix] == nil {
		x.byPrefix[prefix] = map[*Watcher]struct{}{}
		x.countPrefix(len(prefix), 1)
	}
	x.byPrefix[prefix][w] = struct{}{}
	x.count++
}

// remove takes w out, if it is in the index.
func (x *watcherIndex) remove(w *Watcher) {
	prefix := w.glob.Prefix()
	group := x.byPrefix[prefix]
	if _, ok := group[w]; !ok {
		return
	}
	x.count--
	delete(group, w)
	if len(group) == 0 {
		delete(x.byPrefix, prefix)
		x.countPrefix(len(prefix), -1)
	}
}

func (x *watcherIndex) countPrefix(length, delta int) {
	x.prefixesOfLength[length] += delta
	if x.prefixesOfLength[length] == 0 {
		delete(x.prefixesOfLength, length)
	}
	if len(x.prefixesOfLength) != len(x.lengths) {
		x.lengths = slices.Sorted(maps.Keys(x.prefixesOfLength))
	}
}

// each visits every watcher. visit may remove the one that it is given.
func (x *watcherIndex) each(visit func(*Watcher)) {
	for _, group := range x.byPrefix {
		for w := range group {
			visit(w)
		}
	}
}

// eachCandidate visits the watchers whose prefix path starts with.
func (x *watcherIndex) eachCandidate(path string, visit func(*Watcher)) {
	for _, length := range x.lengths {
		if length > len(path) {
			return
		}
		for w := range x.byPrefix[path[:length]] {
			visit(w)
		}
	}
}
