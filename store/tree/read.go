package tree

import (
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
