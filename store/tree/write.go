package tree

import (
	"bytes"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
)

// Action is what an Op does once its condition holds.
type Action byte

// The numbers are part of the log's format.
const (
	Set Action = iota
	Delete
	Check // changes nothing, and only tests the condition
)

// Op is one conditional step on one file.
type Op struct {
	Action Action
	Path   string
	// Cas must equal the file's revision (Missing if there is no file), or be Clobber.
	Cas store.Revision
	// OrLater also lets a Cas above the file's revision pass, as doozer 0.8 does.
	OrLater bool
	Value   []byte
	// Session makes the file of a Set ephemeral.
	Session string
	// Plain keeps a Set in the sessions' directory from making or renewing a session.
	// The log does not hold it for each op: it follows from the kind of the command.
	Plain bool
}

// Validate checks what can be known of op without the store.
func (op *Op) Validate() error {
	if err := CheckPath(op.Path); err != nil {
		return err
	}
	return kverr.CheckSize("value size", len(op.Value), limits.Value)
}

// Evaluate tests a valid op against the tree, and changes nothing. It returns
// the file that is at the op's path now, and ErrNotDir, ErrIsDir or
// ErrCASMismatch if the op is refused.
func (op *Op) Evaluate(b *store.Batch) (File, error) {
	key := fileKey(op.Path)
	var old File
	// A file that exists is no directory and is below no file, so it needs neither check.
	item, exists := b.Get(key)
	switch {
	case exists:
		old = FileOf(item)
	case op.Action == Set && isBelowFile(&b.View, key):
		return old, kverr.ErrNotDir
	case isDir(&b.View, op.Path):
		return old, kverr.ErrIsDir
	}
	if !op.casAllows(old.Rev) {
		return old, kverr.ErrCASMismatch
	}
	return old, nil
}

// ReplacedBytes returns about the size of the file that op would overwrite or delete.
func (op *Op) ReplacedBytes(v *store.View) int {
	if op.Action == Check {
		return 0
	}
	return v.StoredBytes(fileKey(op.Path))
}

func (op *Op) casAllows(rev store.Revision) bool {
	return op.Cas == Clobber || op.Cas == rev || (op.OrLater && op.Cas > rev)
}

// isBelowFile reports whether one of the directories on the way to key is a file.
func isBelowFile(v *store.View, key []byte) bool {
	const (
		afterRoot = 2 // keyPrefix and the leading separator
		// shallow is the depth up to which a lookup for each directory is cheaper than a scan.
		shallow = 8
	)
	if bytes.Count(key, []byte{separator}) > shallow {
		// Nothing lies below a file, so such a file would be the last key before this one.
		c := v.Scan(key[:afterRoot], key, true)
		return c.Next() && bytes.HasPrefix(key, c.Key()) && key[len(c.Key())] == separator
	}
	for i := afterRoot; i < len(key); i++ {
		if key[i] != separator {
			continue
		}
		if _, ok := v.Get(key[:i]); ok {
			return true
		}
	}
	return false
}

// Put writes a file that Evaluate has allowed, and returns its revision.
func Put(b *store.Batch, path string, value []byte, session string) store.Revision {
	var keyBuf, ownerBuf keyBuffer
	key := appendKey(keyBuf[:0], path)
	owner := codec.AppendBytes(ownerBuf[:0], session)
	return b.Put(key, owner, value)
}

// Remove deletes a file that exists, and returns the revision of the deletion.
func Remove(b *store.Batch, path string) store.Revision {
	var keyBuf keyBuffer
	return b.Delete(appendKey(keyBuf[:0], path))
}

// Event is a change to a file. Its Value is shared, and must not be modified.
type Event struct {
	Rev     store.Revision
	Path    string
	Value   []byte
	Deleted bool
}
