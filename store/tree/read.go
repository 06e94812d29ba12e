package tree

import (
	"bytes"
	"errors"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/store"
)

// Revisions with a special meaning.
const (
	Missing   store.Revision = 0
	Clobber   store.Revision = -1 // in a write: whatever the file's revision
	Directory store.Revision = -2 // in the result of Stat
)

// stepKeys bounds the keys that one Step examines, so that its view stays short.
const stepKeys = 1024

// File is a file as a view shows it. Its Value dies with the view.
type File struct {
	Value []byte
	Rev   store.Revision
	// Session owns the file if it is ephemeral.
	Session string
}

// FileOf decodes the item of a file's key.
func FileOf(item store.Item) File {
	in := codec.NewReader(item.Value)
	session := in.Text()
	return File{Value: in.Rest(), Rev: item.Rev, Session: session}
}

// Get returns the file at path: one with revision Missing if there is none, or
// ErrIsDir, or what CheckPath says.
func Get(v *store.View, path string) (File, error) {
	if err := CheckPath(path); err != nil {
		return File{}, err
	}
	if item, ok := v.Get(appendKey(make([]byte, 0, len(path)+1), path)); ok {
		return FileOf(item), nil
	}
	if isDir(v, path) {
		return File{}, kverr.ErrIsDir
	}
	return File{}, nil
}

func isDir(v *store.View, path string) bool {
	below := dirKey(path)
	return path == "/" || v.Scan(below, store.PrefixEnd(below), false).Next()
}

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

// Stat returns a file's revision and size, Directory and a directory's number
// of entries, or zeros. It counts in many short views, so a large directory
// holds up nobody else.
func Stat(snap *store.Snapshot, path string) (rev store.Revision, size int, err error) {
	err = snap.View(func(v *store.View) error {
		file, err := Get(v, path)
		rev, size = file.Rev, len(file.Value)
		return err
	})
	if !errors.Is(err, kverr.ErrIsDir) {
		return rev, size, err
	}
	listing := NewListing(path)
	for done := false; !done; {
		err := snap.View(func(v *store.View) error {
			done = listing.Step(v, func(string, bool) bool { size++; return true })
			return nil
		})
		if err != nil {
			return 0, 0, err
		}
	}
	return Directory, size, nil
}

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
