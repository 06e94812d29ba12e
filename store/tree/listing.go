package tree

import (
	"bytes"

	"kvd/store"
)

// Listing yields the names in a directory in byte order, over any number of
// views of one revision. Copying a Listing copies its position.
type Listing struct {
	dir   []byte
	after []byte
}

// NewListing lists dir, which must be a legal path. A file or a missing path has no names.
func NewListing(dir string) *Listing {
	key := dirKey(dir)
	return &Listing{dir: key, after: key}
}

// SkipTo makes the listing go on at the first name that is not below name.
func (l *Listing) SkipTo(name string) { l.after = append(l.dir[:len(l.dir):len(l.dir)], name...) }

// Step yields the next few names, stopping after one for which yield returns
// false, and reports whether the listing has ended.
func (l *Listing) Step(v *store.View, yield func(name string, isDir bool) bool) (done bool) {
	c := v.Scan(l.after, store.PrefixEnd(l.dir), false)
	var last []byte
	defer func() {
		if last != nil {
			l.after = pastSubtree(last)
		}
	}()
	for range stepKeys {
		if !c.Next() {
			return true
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
	return false
}

// pastSubtree returns the first key after key and everything below it.
func pastSubtree(key []byte) []byte { return append(key[:len(key):len(key)], separator+1) }
