package store

import (
	"bytes"
	"errors"
	"fmt"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// View reads the store at one revision. It blocks the writer, so it must be
// short, never wait for anything, and never open another view or snapshot. The
// bytes that it returns are read-only, and valid only until the view ends.
type View struct {
	store *Store
	pos   Position

	// These are opened when they are first needed.
	tx      *bolt.Tx
	cursors [spaceCount]*bolt.Cursor
	history *bolt.Cursor

	lastBlock block // the block of history that was last read from tx
}

// Item is a value and the revision that wrote it.
type Item struct {
	Value []byte
	Rev   Revision
}

// View calls read with the newest state.
func (s *Store) View(read func(*View) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.viewAt(s.pos, read)
}

// viewAt calls read with the state at pos.Rev. The caller holds mu.
func (s *Store) viewAt(pos Position, read func(*View) error) error {
	if s.db == nil {
		return ErrClosed
	}
	previous := debug.SetPanicOnFault(true) // see fatalOnDamage
	defer debug.SetPanicOnFault(previous)
	v := &View{store: s, pos: pos}
	defer v.endTx()
	return read(v)
}

// Rev returns the revision that the view shows.
func (v *View) Rev() Revision { return v.pos.Rev }

// Position returns where the store stands, with the view's revision.
func (v *View) Position() Position { return v.pos }

// Get returns the item at key.
func (v *View) Get(key []byte) (Item, bool) {
	newest := version{rec: v.find(live, key), live: true}
	if newest.rec == nil && v.needsDead() {
		newest = version{rec: v.find(dead, key)}
	}
	return v.rewind(newest, v.pos.Rev).item()
}

// GetUnversioned returns the unversioned entry at key as it is now, whatever
// the view's revision.
func (v *View) GetUnversioned(key []byte) ([]byte, bool) {
	entry := version{rec: v.find(unversioned, key), live: true}
	item, ok := entry.item()
	return item.Value, ok
}

// needsDead reports whether some key was deleted after the view's revision. An
// open batch counts, because its changes are already in the active layer.
func (v *View) needsDead() bool {
	if b := v.store.batch; b != nil {
		return v.pos.Rev < b.pos.lastDelete
	}
	return v.pos.Rev < v.store.pos.lastDelete
}

// newest returns the newest version of key, which may be later than the view.
func (v *View) newest(key []byte) version {
	if rec := v.find(live, key); rec != nil {
		return version{rec: rec, live: true}
	}
	return version{rec: v.find(dead, key)}
}

// find returns the record of key in one space, or nil.
func (v *View) find(sp space, key []byte) record {
	if rec, found := v.store.active.get(sp, key); found {
		return rec
	}
	return v.findBelowActive(sp, key)
}

// findBelowActive is find without the active layer.
func (v *View) findBelowActive(sp space, key []byte) record {
	if rec, found := v.store.frozen.get(sp, key); found {
		return rec
	}
	defer v.store.fatalOnDamage()
	if v.cursors[sp] == nil {
		v.cursors[sp] = v.readTx().Bucket(spaceBuckets[sp]).Cursor()
	}
	foundKey, rec := v.cursors[sp].Seek(key)
	if !bytes.Equal(foundKey, key) {
		return nil
	}
	mustBeIntact(key, rec)
	return rec
}

// readTx returns the view's bbolt transaction, and begins it if need be.
func (v *View) readTx() *bolt.Tx {
	if v.tx == nil {
		tx, err := v.store.db.Begin(false)
		if errors.Is(err, bolterrors.ErrInvalidMapping) {
			panic(errMapLost)
		}
		if err != nil {
			panic(fmt.Sprintf("cannot read: %v", err))
		}
		v.tx = tx
	}
	return v.tx
}

// endTx ends the view's bbolt transaction, and forgets all that points into it.
func (v *View) endTx() {
	if v.tx != nil {
		_ = v.tx.Rollback() // fails only if already ended
	}
	*v = View{store: v.store, pos: v.pos}
}
