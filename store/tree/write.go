package tree

import (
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
	Check // nothing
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
}

// Validate checks what can be known of op without the store.
func (op *Op) Validate() error {
	if err := CheckPath(op.Path); err != nil {
		return err
	}
	return kverr.CheckSize("value size", len(op.Value), limits.Value)
}

// Judge returns the file that a valid op would replace, or why op is refused.
func (op *Op) Judge(b *store.Batch) (File, error) {
	key := appendKey(make([]byte, 0, len(op.Path)+1), op.Path)
	var old File
	item, exists := b.Get(key)
	if exists {
		old = FileOf(item)
	}
	// An existing file is proof that its place in the tree is sound.
	if !exists && op.Action == Set && belowFile(&b.View, key) {
		return old, kverr.ErrNotDir
	}
	if !exists && isDir(&b.View, op.Path) {
		return old, kverr.ErrIsDir
	}
	if op.Cas != Clobber && op.Cas != old.Rev && (!op.OrLater || op.Cas < old.Rev) {
		return old, kverr.ErrCASMismatch
	}
	return old, nil
}

func belowFile(v *store.View, key []byte) bool {
	for i := 2; i < len(key); i++ {
		if key[i] == separator {
			if _, ok := v.Get(key[:i]); ok {
				return true
			}
		}
	}
	return false
}

// Put writes a file that Judge has allowed.
func Put(b *store.Batch, path string, value []byte, session string) store.Revision {
	var key, owner keyBuffer
	return b.Put(appendKey(key[:0], path), codec.AppendBytes(owner[:0], session), value)
}

// Remove deletes a file that exists.
func Remove(b *store.Batch, path string) store.Revision {
	var key keyBuffer
	return b.Delete(appendKey(key[:0], path))
}

// Event is a change to a file. Nobody may modify its Value.
type Event struct {
	Rev     store.Revision
	Path    string
	Value   []byte
	Deleted bool
}
