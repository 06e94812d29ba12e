package store

import (
	"bytes"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"kvd/internal/limits"
)

// View reads the store at one revision. It blocks the writer, so it must be
// short, never wait for anything, and never open another view or snapshot. A
// view whose reads turn out long, because of what they have to skip, lets the
// writer go on by itself (see spend). The bytes that it returns are read-only,
// and valid only until the view ends.
type View struct {
	store *Store
	pos   Position
	deferred
	active, frozen *layer
	// latest is how far the layers have got, which may be past pos. An open batch
	// counts, because its changes are already in the active layer. It is zero in a batch.
	latest Position

	fileReader

	work, checkedAt int
	holdsLock       bool // it has store.mu for reading
	detachedAt      time.Time
	scannedFrom     []byte
}

// A fileReader is a view's hold on the file. Its parts are opened when they are first needed.
type fileReader struct {
	tx        *bolt.Tx
	cursors   [spaceCount]*bolt.Cursor
	history   *bolt.Cursor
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
	return s.viewAt(s.pos, s.deferred, read)
}

// viewAt calls read with the state at pos.Rev. The caller has locked mu for
// reading, and viewAt unlocks it.
func (s *Store) viewAt(pos Position, d deferred, read func(*View) error) error {
	if s.db == nil {
		s.mu.RUnlock()
		return ErrClosed
	}
	previous := debug.SetPanicOnFault(true) // see fatalOnDamage
	defer debug.SetPanicOnFault(previous)
	v := &View{
		store:     s,
		pos:       pos,
		deferred:  d,
		active:    s.active,
		frozen:    s.frozen,
		latest:    s.pos,
		holdsLock: true,
	}
	if s.batch != nil {
		v.latest = s.batch.pos
	}
	defer v.end(s.opts.Now())
	return read(v)
}

// end closes a view that began at the given time, and reports it if it was slow.
func (v *View) end(began time.Time) {
	s := v.store
	v.endTx()
	ended := s.opts.Now()
	released := v.detachedAt
	if v.holdsLock {
		s.mu.RUnlock()
		released = ended
	}
	if took := ended.Sub(began); took > limits.SlowTurn {
		held := released.Sub(began)
		s.opts.Slow(SlowView{Took: took, Held: held, Work: v.work, From: v.scannedFrom})
	}
}

// Rev returns the revision that the view shows.
func (v *View) Rev() Revision { return v.pos.Rev }

// Position returns where the store stands, with the view's revision.
func (v *View) Position() Position { return v.pos }

// Get returns the item at key.
func (v *View) Get(key []byte) (Item, bool) {
	if item, exists, covered := v.overlaid(key); covered {
		return item, exists
	}
	newest := version{rec: v.find(live, key), live: true}
	if newest.rec == nil && v.needsDead() {
		newest = version{rec: v.find(dead, key)}
	}
	return v.visible(key, v.rewind(newest, v.pos.Rev))
}

// StoredBytes returns the room that the newest value of key takes, without reading that.
func (v *View) StoredBytes(key []byte) int {
	v.spend(len(key))
	return len(v.peekLive(key))
}

// VisibleBytes returns what the newest item at key counts towards the live bytes, or
// will once the jobs have ended. It does not read the value.
func (v *View) VisibleBytes(key []byte) int {
	v.spend(len(key))
	item, exists, covered := v.overlaid(key)
	if !covered {
		item, exists = v.visible(key, version{rec: v.peekLive(key), live: true})
	}
	if !exists {
		return 0
	}
	return len(key) + len(item.Value)
}

// visible returns the value of a version of key, as any mask shows it.
func (v *View) visible(key []byte, ver version) (Item, bool) {
	item, ok := ver.item()
	if m, isMasked := v.masks.at(asString(key)); ok && isMasked {
		return m.value.show(item)
	}
	return item, ok
}

// GetUnversioned returns the unversioned entry at key as it is now, whatever
// the view's revision.
func (v *View) GetUnversioned(key []byte) ([]byte, bool) {
	entry := version{rec: v.find(unversioned, key), live: true}
	item, ok := entry.item()
	return item.Value, ok
}

// needsDead reports whether some key was deleted after the view's revision.
func (v *View) needsDead() bool { return v.pos.Rev < v.latest.lastDelete }

// newest returns the newest version of key, which may be later than the view.
func (v *View) newest(key []byte) version {
	if rec := v.find(live, key); rec != nil {
		return version{rec: rec, live: true}
	}
	return version{rec: v.find(dead, key)}
}

// find returns the record of key in one space, or nil.
func (v *View) find(sp space, key []byte) record {
	rec, found := v.active.get(sp, key)
	if !found {
		rec = v.findBelowActive(sp, key)
	}
	v.spend(len(key) + len(rec))
	return rec
}

// findBelowActive is find without the active layer.
func (v *View) findBelowActive(sp space, key []byte) record {
	if rec, found := v.frozen.get(sp, key); found {
		return rec
	}
	defer v.store.fatalOnDamage()
	rec := v.seekFile(sp, key)
	if rec != nil {
		mustBeIntact(key, rec)
	}
	return rec
}

// peekLive is find in the live space without the test of the checksum, which reads all
// of a large value.
func (v *View) peekLive(key []byte) record {
	if rec, found := v.active.get(live, key); found {
		return rec
	}
	return v.peekBelowActive(live, key)
}

// peekBelowActive is findBelowActive without the test of the checksum.
func (v *View) peekBelowActive(sp space, key []byte) record {
	if rec, found := v.frozen.get(sp, key); found {
		return rec
	}
	defer v.store.fatalOnDamage()
	return v.seekFile(sp, key)
}

func (v *View) seekFile(sp space, key []byte) record {
	foundKey, rec := v.fileCursor(sp).Seek(key)
	if !bytes.Equal(foundKey, key) {
		return nil
	}
	return rec
}

// fileCursor returns the cursor that the view's lookups in one space share.
func (v *View) fileCursor(sp space) *bolt.Cursor {
	if v.cursors[sp] == nil {
		v.cursors[sp] = v.readTx().Bucket(spaceBuckets[sp]).Cursor()
	}
	return v.cursors[sp]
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
	v.fileReader = fileReader{}
}
