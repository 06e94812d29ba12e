package tree

import "kvd/store"

// Walk yields the files that match a glob in walk order, over any number of
// views of one revision. Copying a Walk copies its position.
type Walk struct {
	glob      *Glob
	from, end []byte // the range of keys that is left to examine
}

// NewWalk starts at the glob's first match.
func NewWalk(glob *Glob) *Walk {
	w := &Walk{glob: glob, from: glob.prefixKey, end: store.PrefixEnd(glob.prefixKey)}
	if glob.rest == restNothing {
		w.end = justAfter(glob.prefixKey)
	}
	return w
}

// Step yields the next few files, perhaps none, stopping after one for which
// yield returns false, and reports whether the walk has ended.
func (w *Walk) Step(v *store.View, yield func(path string, file File) bool) (done bool) {
	c := v.Scan(w.from, w.end, false)
	match := w.glob.Matcher()
	for range stepKeys {
		if !c.Next() {
			w.from = w.end
			return true
		}
		matches, overBudget := match(c.Key())
		if matches {
			path, _ := PathOf(c.Key())
			if !yield(path, FileOf(c.Item())) {
				break
			}
		} else if dir := w.tooDeep(c.Key()); dir != nil {
			c.Seek(pastSubtree(dir))
		}
		if overBudget {
			break
		}
	}
	w.from = justAfter(c.Key())
	return false
}

// tooDeep returns the outermost directory of key whose files all have more
// slashes than the glob can match, or nil if there is none.
func (w *Walk) tooDeep(key []byte) []byte {
	if w.glob.depth == 0 {
		return nil
	}
	slashes := 0
	for i, c := range key {
		if c != separator {
			continue
		}
		slashes++
		if slashes > w.glob.depth {
			return key[:i]
		}
	}
	return nil
}
