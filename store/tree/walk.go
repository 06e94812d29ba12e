package tree

import (
	"kvd/store"
)

// Walk yields the files that match a glob in walk order, over any number of
// views of one revision. Copying a Walk copies its position.
type Walk struct {
	glob      *Glob
	from, end []byte
}

// NewWalk starts at the glob's first match.
func NewWalk(glob *Glob) *Walk {
	w := &Walk{glob: glob, from: glob.low, end: store.PrefixEnd(glob.low)}
	if glob.rest == restNothing {
		w.end = justAfter(glob.low)
	}
	return w
}

func justAfter(key []byte) []byte { return append(key[:len(key):len(key)], 0) }

// Step yields the next few files, perhaps none, stopping after one for which
// yield returns false, and reports whether the walk has ended.
func (w *Walk) Step(v *store.View, yield func(path string, file File) bool) (done bool) {
	c, match := v.Scan(w.from, w.end, false), w.glob.Matcher()
	for range stepKeys {
		if !c.Next() {
			w.from = w.end
			return true
		}
		matches, tired := match(c.Key())
		if matches {
			path, _ := PathOf(c.Key())
			if !yield(path, FileOf(c.Item())) {
				break
			}
		} else if dir := w.tooDeep(c.Key()); dir != nil {
			c.Seek(pastSubtree(dir))
		}
		if tired {
			break
		}
	}
	w.from = justAfter(c.Key())
	return false
}

// tooDeep returns the directory of key below which no path is short enough to match, or nil.
func (w *Walk) tooDeep(key []byte) []byte {
	slashes := 0
	for i, c := range key {
		if c == separator {
			if slashes++; w.glob.depth > 0 && slashes > w.glob.depth {
				return key[:i]
			}
		}
	}
	return nil
}
