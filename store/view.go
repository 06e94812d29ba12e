package store

import (
	"bytes"
	"fmt"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
)

// View reads the store at one revision. It holds up the writer, so it must be
// short, never wait for anything, and never open another view or pin. The bytes
// that it returns are read-only and die with it.
type View struct {
	store *Store
	pos   Position

	tx      *bolt.Tx // begun at the first need
	cursors [spaces]*bolt.Cursor
	history *bolt.Cursor
	block   block // the last one read from tx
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
	return s.view(s.pos, read)
}

func (s *Store) view(pos Position, read func(*View) error) error {
	if s.db == nil {
		return ErrClosed
	}
	// A file that shrinks or fails under the map must reach guard, not kill the process mutely.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	v := &View{store: s, pos: pos}
	defer v.end()
	return read(v)
}

// Rev returns the revision that the view shows.
func (v *View) Rev() Revision { return v.pos.Rev }

// Position returns where the store stands, with the view's revision.
func (v *View) Position() Position { return v.pos }

// Get returns the item at key.
func (v *View) Get(key []byte) (Item, bool) {
	ver := version{v.find(live, key), true}
	if ver.rec == nil && v.needsDead() {
		ver = version{rec: v.find(dead, key)}
	}
	return v.rewind(ver, v.pos.Rev).item()
}

// Side returns the unversioned entry at key as it is now, whatever the view's revision.
func (v *View) Side(key []byte) ([]byte, bool) {
	item, ok := version{v.find(side, key), true}.item()
	return item.Value, ok
}

func (ver version) item() (Item, bool) {
	if ver.rec == nil || !ver.live {
		return Item{}, false
	}
	h, value := ver.rec.split()
	return Item{value, h.rev}, true
}

// needsDead tells whether some key was deleted after the view's revision.
func (v *View) needsDead() bool {
	if b := v.store.batch; b != nil {
		return v.pos.Rev < b.pos.lastDelete
	}
	return v.pos.Rev < v.store.pos.lastDelete
}

func (v *View) newest(key []byte) version {
	if rec := v.find(live, key); rec != nil {
		return version{rec, true}
	}
	return version{rec: v.find(dead, key)}
}

func (v *View) find(sp space, key []byte) record {
	if rec, found := v.store.active.get(sp, key); found {
		return rec
	}
	return v.findBelow(sp, key)
}

// findBelow looks beneath the active layer.
func (v *View) findBelow(sp space, key []byte) record {
	if rec, found := v.store.frozen.get(sp, key); found {
		return rec
	}
	defer v.store.guard()
	if v.cursors[sp] == nil {
		v.cursors[sp] = v.begin().Bucket(spaceBuckets[sp]).Cursor()
	}
	found, rec := v.cursors[sp].Seek(key)
	if !bytes.Equal(found, key) {
		return nil
	}
	return checked(key, rec)
}

func (v *View) begin() *bolt.Tx {
	if v.tx == nil {
		tx, err := v.store.db.Begin(false)
		if err != nil {
			panic(fmt.Sprintf("cannot read: %v", err))
		}
		v.tx = tx
	}
	return v.tx
}

func (v *View) end() {
	if v.tx != nil {
		_ = v.tx.Rollback() // fails only if already ended
	}
	*v = View{store: v.store, pos: v.pos}
}
