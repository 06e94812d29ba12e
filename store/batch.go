package store

import (
	"bytes"
	"runtime/debug"
	"time"
)

// Batch is a set of changes that readers see all at once. Its own view shows
// them as they are made. Keys must be 1 to 32,768 bytes long.
type Batch struct {
	View

	// Budget is for the caller to set, and for all that works on the batch to take from.
	Budget Budget
	// OpenJobs and EndedJobs list the jobs that PutJob and EndJob have changed, in order.
	OpenJobs, EndedJobs []Job

	// Waited is how long the batch has waited for views to end, or for the disk.
	Waited time.Duration

	ownsMasks, ownsOverlays bool // see ownMasks and ownOverlays

	// A write usually follows a Get of the same key, so Get leaves its key and
	// its live record here, which saves the write a second lookup.
	cachedKey []byte // empty if there is nothing to reuse
	cached    record // nil if the key has no value
}

// Update calls write to apply the log up to index. It waits while both layers
// are full. If write fails, readers do not see its changes and no checkpoint
// saves them, and the store takes no more updates: the caller must close it.
func (s *Store) Update(index Index, write func(*Batch) error) error {
	return s.UpdateUpTo(func(b *Batch) (Index, error) { return index, write(b) })
}

// UpdateUpTo is Update for a write that decides how much of the log it applies.
func (s *Store) UpdateUpTo(write func(*Batch) (Index, error)) error {
	began := s.opts.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.db == nil || s.incomplete {
		return ErrClosed
	}
	s.makeRoom()

	previous := debug.SetPanicOnFault(true) // see fatalOnDamage
	defer debug.SetPanicOnFault(previous)
	b := &Batch{View: View{store: s, pos: s.pos, deferred: s.deferred}}
	b.useLayers()
	b.Waited = s.opts.Now().Sub(began)
	s.batch = b
	defer func() {
		b.endTx()
		s.batch = nil
		s.changed.Broadcast()
	}()

	s.incomplete = true
	index, err := write(b)
	if err != nil {
		return err
	}
	b.pos.Applied = index
	s.pos = b.pos
	s.deferred = b.deferred
	s.incomplete = false
	return nil
}

// useLayers must follow each change of the store's layers during the batch.
func (b *Batch) useLayers() {
	b.active = b.store.active
	b.frozen = b.store.frozen
}

// makeRoom starts a checkpoint if the active layer is full, after waiting for any
// that is still running. For many parts it does so without waiting. The caller holds mu.
func (s *Store) makeRoom() {
	for s.active.bytes >= s.opts.LayerBytes {
		if s.frozen == nil {
			s.startCheckpoint()
		} else {
			s.changed.Wait()
		}
	}
	if s.frozen == nil && s.hasManyParts() {
		s.startCheckpoint()
	}
}

// hasManyParts reports whether the active layer should be written early. A checkpoint
// writes the parts of overlays in one transaction, and the log's syncs wait behind that.
func (s *Store) hasManyParts() bool { return s.active.partBytes >= s.opts.LayerBytes/16 }

// Get returns the item at key, without regard to overlays.
func (b *Batch) Get(key []byte) (Item, bool) {
	b.remember(key, b.find(live, key))
	return b.visible(key, version{rec: b.cached, live: true})
}

// remember fills the cache of one lookup, or empties it if key is nil.
func (b *Batch) remember(key []byte, rec record) {
	b.cachedKey = append(b.cachedKey[:0], key...)
	b.cached = rec
}

// prepareToReplace checks old, which peekLive has returned for key, and keeps it for
// the write that follows.
func (b *Batch) prepareToReplace(key []byte, old record) {
	defer b.store.fatalOnDamage()
	if old != nil {
		mustBeIntact(key, old)
	}
	b.spend(len(key) + len(old))
	b.remember(key, old)
}

// Put sets key to the concatenation of value and returns the new revision. A key that an
// overlay may hold must be changed through an Edit.
func (b *Batch) Put(key []byte, value ...[]byte) Revision {
	b.noteWrite(key)
	before, h := b.supersede(key, false)
	if before.rec != nil && !before.live {
		b.remove(dead, key)
	}
	b.pos.LiveBytes += int64(len(key))
	for _, part := range value {
		b.pos.LiveBytes += int64(len(part))
	}
	ownKey, rec := newRecord(key, h, value...)
	b.spend(len(rec))
	b.active.set(live, ownKey, rec)
	return h.rev
}

// Delete removes key. It takes a revision even if the key is absent.
func (b *Batch) Delete(key []byte) Revision { return b.bury(key, nil) }

// bury is Delete with a value for the dead record.
func (b *Batch) bury(key, note []byte) Revision {
	before, h := b.supersede(key, true)
	if before.live {
		b.remove(live, key)
	}
	b.pos.lastDelete = h.rev
	ownKey, rec := newRecord(key, h, note)
	b.active.set(dead, ownKey, rec)
	return h.rev
}

// Skip takes a revision without changing any key.
func (b *Batch) Skip() Revision { return b.takeRevision(undo{}) }

// supersede takes a revision for a change to key, and copies the key's newest
// version to the history. It returns that version, and the header for the one
// that replaces it.
func (b *Batch) supersede(key []byte, deleted bool) (before version, next header) {
	switch {
	case !bytes.Equal(b.cachedKey, key):
		before = b.newest(key)
	case b.cached == nil:
		before = version{rec: b.find(dead, key)}
	default:
		before = version{rec: b.cached, live: true}
	}
	b.remember(nil, nil)

	var h header
	if before.rec != nil {
		var value []byte
		h, value = before.rec.split()
		if before.live {
			b.pos.LiveBytes -= int64(len(key) + len(value))
		}
	}
	rev := b.takeRevision(undo{key: key, deleted: deleted, before: before})
	return before, h.successor(rev)
}

// takeRevision advances the revision, and records u in the history under it.
func (b *Batch) takeRevision(u undo) Revision {
	b.pos.Rev++
	b.pos.historyBytes = b.active.appendHistory(b.pos.Rev, b.pos.historyBytes, u)
	return b.pos.Rev
}

// PutUnversioned sets an unversioned entry. Keys that start with j, J, m or p are the store's own.
func (b *Batch) PutUnversioned(key, value []byte) {
	ownKey, rec := newRecord(key, header{}, value)
	b.active.set(unversioned, ownKey, rec)
}

// DeleteUnversioned removes an unversioned entry.
func (b *Batch) DeleteUnversioned(key []byte) { b.remove(unversioned, key) }

// RaiseHorizon gives up the revisions before rev. The horizon never falls, and
// never passes the current revision.
func (b *Batch) RaiseHorizon(rev Revision) {
	b.pos.Horizon = max(b.pos.Horizon, min(rev, b.pos.Rev))
}

// Atomically calls write, and undoes its changes if it fails. write must not
// call Spill, make an Edit, or write under a mask.
func (b *Batch) Atomically(write func() error) error {
	layerBefore := b.active.clone()
	posBefore := b.pos
	if err := write(); err != nil {
		b.store.active = layerBefore
		b.useLayers()
		b.pos = posBefore
		b.remember(nil, nil)
		return err
	}
	return nil
}

// Spill keeps a huge batch from filling memory. If the active layer has grown
// well past its size, Spill starts to move it to disk, though neither readers
// nor a restart will see the batch's changes before it is complete. A batch of
// unbounded size should call it after every step. It may wait for the disk, and
// it invalidates all bytes and cursors that the batch has returned so far.
func (b *Batch) Spill() {
	s := b.store
	if s.active.bytes < s.opts.LayerBytes*3/2 {
		return
	}
	b.endTx()
	b.remember(nil, nil)
	began := s.opts.Now()
	for s.frozen != nil {
		s.changed.Wait()
	}
	b.Waited += s.opts.Now().Sub(began)
	s.startSpill()
	b.useLayers()
}
