package store

import (
	"bytes"
	"runtime/debug"
)

// Batch is a set of changes that readers see all at once. Its view shows them
// as they are made. Keys must be 1 to 32,768 bytes long.
type Batch struct {
	View

	// The last key that Get found, since a write usually follows its check.
	foundKey []byte
	found    record
}

// Update applies the log up to index through write. It waits while both layers
// are full. If write fails its changes stay unseen and unsaved, and all that
// is left to do with the store is to close it.
func (s *Store) Update(index Index, write func(*Batch) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.db == nil || s.broken {
		return ErrClosed
	}
	for s.active.bytes >= s.opts.LayerBytes {
		if s.frozen == nil {
			s.freeze(true)
		} else {
			s.changed.Wait()
		}
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	b := &Batch{View: View{store: s, pos: s.pos}}
	s.batch = b
	defer func() {
		b.end()
		s.batch = nil
		s.changed.Broadcast()
	}()
	s.broken = true
	if err := write(b); err != nil {
		return err
	}
	b.pos.Applied = index
	s.pos, s.broken = b.pos, false
	return nil
}

// Get returns the item at key.
func (b *Batch) Get(key []byte) (Item, bool) {
	b.foundKey, b.found = append(b.foundKey[:0], key...), b.find(live, key)
	return version{b.found, true}.item()
}

// Put sets key to the concatenation of value and returns the new revision.
func (b *Batch) Put(key []byte, value ...[]byte) Revision {
	before, h := b.supersede(key, false)
	if before.rec != nil && !before.live {
		b.remove(dead, key)
	}
	b.pos.LiveBytes += int64(len(key))
	for _, part := range value {
		b.pos.LiveBytes += int64(len(part))
	}
	ownKey, rec := newRecord(key, h, value...)
	b.store.active.set(live, ownKey, rec)
	return h.rev
}

// Delete removes key. It takes a revision even if the key is absent.
func (b *Batch) Delete(key []byte) Revision {
	before, h := b.supersede(key, true)
	if before.live {
		b.remove(live, key)
	}
	b.pos.lastDelete = h.rev
	ownKey, rec := newRecord(key, h)
	b.store.active.set(dead, ownKey, rec)
	return h.rev
}

// Skip takes a revision without changing any key.
func (b *Batch) Skip() Revision { return b.record(undo{}) }

// supersede moves the key's newest version to the history, and returns it with
// the header of the next.
func (b *Batch) supersede(key []byte, deleted bool) (version, header) {
	before := version{b.found, true}
	if b.found == nil || !bytes.Equal(b.foundKey, key) {
		before = b.newest(key)
	}
	b.found = nil
	var h header
	if before.rec != nil {
		var value []byte
		h, value = before.rec.split()
		if before.live {
			b.pos.LiveBytes -= int64(len(key) + len(value))
		}
	}
	return before, h.successor(b.record(undo{key, deleted, before}))
}

func (b *Batch) record(u undo) Revision {
	b.pos.Rev++
	b.pos.historyBytes = b.store.active.appendHistory(b.pos.Rev, b.pos.historyBytes, u)
	return b.pos.Rev
}

// remove leaves a marker only where there is something to hide, so that keys
// which come and go within one layer cost later scans nothing.
func (b *Batch) remove(sp space, key []byte) {
	if b.findBelow(sp, key) == nil {
		b.store.active.trees[sp].Delete(asString(key))
	} else {
		b.store.active.set(sp, string(key), nil)
	}
}

// PutSide sets an unversioned entry.
func (b *Batch) PutSide(key, value []byte) {
	ownKey, rec := newRecord(key, header{}, value)
	b.store.active.set(side, ownKey, rec)
}

// DeleteSide removes an unversioned entry.
func (b *Batch) DeleteSide(key []byte) { b.remove(side, key) }

// RaiseHorizon gives up the revisions before rev.
func (b *Batch) RaiseHorizon(rev Revision) {
	b.pos.Horizon = max(b.pos.Horizon, min(rev, b.pos.Rev))
}

// Atomically undoes what write did if it fails. Write must not call Spill.
func (b *Batch) Atomically(write func() error) error {
	layer, pos := b.store.active.clone(), b.pos
	err := write()
	if err != nil {
		b.store.active, b.pos, b.found = layer, pos, nil
	}
	return err
}

// Spill keeps a huge batch from filling memory, by moving its changes to disk
// while readers and restarts still see none of them. Call it now and then;
// it invalidates everything read so far.
func (b *Batch) Spill() {
	s := b.store
	if s.active.bytes < s.opts.LayerBytes*3/2 {
		return
	}
	b.end()
	b.found = nil
	for s.frozen != nil {
		s.changed.Wait()
	}
	s.freeze(false)
}
