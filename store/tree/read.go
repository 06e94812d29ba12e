package tree

import (
	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/store"
)

// Revisions with a special meaning.
const (
	Missing   store.Revision = 0  // the revision of a file that does not exist
	Clobber   store.Revision = -1 // in a write: whatever the file's revision
	Directory store.Revision = -2 // in the result of Stat
)

// stepKeys bounds the keys that one Step examines, so that its view stays short.
const stepKeys = 1024

// File is a file as a view shows it. Its Value is valid until the view ends.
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

// Get returns the file at path, or one with the revision Missing if there is
// none. It fails with ErrIsDir, or as CheckPath does.
func Get(v *store.View, path string) (File, error) {
	if err := CheckPath(path); err != nil {
		return File{}, err
	}
	if item, ok := v.Get(fileKey(path)); ok {
		return FileOf(item), nil
	}
	if isDir(v, path) {
		return File{}, kverr.ErrIsDir
	}
	return File{}, nil
}

func isDir(v *store.View, path string) bool {
	if path == "/" {
		return true
	}
	below := dirKey(path)
	return v.Scan(below, store.PrefixEnd(below), false).Next()
}
