package tree

import (
	"bytes"
	"slices"

	"kvd/store"
)

// Listing yields the names in a directory in byte order, over any number of
// views of one revision. Copying a Listing copies its position.
type Listing struct {
	dir  []byte // the prefix of the keys below the directory
	from []byte // the key at which the next step starts
}

// NewListing lists dir, which must be a legal path. A file or a missing path has no names.
func NewListing(dir string) *Listing {
	key := dirKey(dir)
	return &Listing{dir: key, from: key}
}

// SkipTo makes the listing go on at name, or at the first name after it.
func (l *Listing) SkipTo(name string) { l.from = append(slices.Clip(l.dir), name...) }

// Step yields the next few names, stopping after one for which yield returns
// false, and reports whether the listing has ended.
func (l *Listing) Step(v *store.View, yield func(name string, isDir bool) bool) (done bool) {
	c := v.Scan(l.from, store.PrefixEnd(l.dir), false)
	var last []byte // the key of the last name that was yielded
	for range stepKeys {
		if !c.Next() {
			done = true
			break
		}
		name, _, isDir := bytes.Cut(c.Key()[len(l.dir):], []byte{separator})
		last = c.Key()[:len(l.dir)+len(name)]
		if !yield(string(name), isDir) {
			break
		}
		if isDir {
			c.Seek(pastSubtree(last))
		}
	}
	if last != nil {
		l.from = pastSubtree(last)
	}
	return done
}
