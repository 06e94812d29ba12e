package store

import (
	"fmt"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/failpoint"
)

// A checkpoint is several transactions, since bbolt holds every page that one
// dirties in memory. The history goes first and the position last: after a
// crash in between, Open uses that history to undo the part that was written.
const txNodes = 2048

var txBytes = failpoint.Tune("tx-bytes", 8<<20)

// Sync returns once the log up to index, which must have been applied, is
// reflected on disk.
func (s *Store) Sync(index Index) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.durable.Applied < index {
		switch {
		case s.db == nil || s.broken && s.batch == nil:
			return ErrClosed
		case s.batch == nil && s.frozen == nil:
			s.freeze(true)
		default:
			s.changed.Wait()
		}
	}
	return nil
}

// Durable returns the index up to which the file reflects the log.
func (s *Store) Durable() Index {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.durable.Applied
}

// freeze starts a checkpoint of the active layer. One that is not whole comes
// from the middle of a batch, and so saves nothing that Open cannot undo.
func (s *Store) freeze(whole bool) {
	frozen, db := s.active, s.db
	s.frozen, s.active = frozen, &layer{}
	var next *saved
	if whole {
		next = &saved{pos: s.pos, state: s.opts.State()}
	} else {
		frozen.trees[side].Scan(func(key, rec string) bool { s.active.set(side, key, asBytes(rec)); return true })
		frozen.trees[side].Clear()
		s.active.bytes = 0 // or many of these alone would make the batch spill at every step
	}
	s.work.Go(func() {
		if err := s.checkpoint(db, frozen, next); err != nil {
			s.fatal(fmt.Errorf("cannot write %s: %w", s.path, err))
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.frozen = nil
		if whole {
			s.durable = next.pos
		}
		s.changed.Broadcast()
	})
}

func (s *Store) checkpoint(db *bolt.DB, l *layer, next *saved) error {
	debug.SetPanicOnFault(true)
	defer s.guard()
	w := &chunkWriter{db: db, around: s.opts.Commit}
	defer w.abandon()
	for _, b := range l.history {
		w.put(historyBucket, b.key(), b.data)
		w.commitIfLarge()
	}
	for sp := range spaces {
		l.trees[sp].Scan(func(key, rec string) bool {
			w.put(spaceBuckets[sp], asBytes(key), asBytes(rec))
			if sp != side { // these cannot be undone, so they go with the position
				w.commitIfLarge()
			}
			return w.err == nil
		})
	}
	if next != nil {
		w.put(metaBucket, savedKey, next.encode())
		w.trim(s.pins.oldest(next.pos.Horizon, s.opts.Now()))
	}
	return w.commit()
}

// trim frees the history up to floor, and the records of the deletions in it.
func (w *chunkWriter) trim(floor Revision) {
	for next := Revision(0); ; w.commitIfLarge() {
		history := w.bucket(historyBucket)
		if history == nil {
			return
		}
		// A fresh seek each time: bbolt's cursors skip keys after a delete.
		key, data := history.Cursor().Seek(revisionKey(next))
		if key == nil {
			return
		}
		b := parseBlock(key, data)
		if b.last > floor {
			return
		}
		deletions := w.tx.Bucket(spaceBuckets[dead])
		b.each(b.first, func(rev Revision, u undo) bool {
			if u.deleted && record(deletions.Get(u.key)).rev() == rev {
				w.put(spaceBuckets[dead], u.key, nil)
			}
			return true
		})
		w.put(historyBucket, b.key(), nil)
		w.bytes += len(data) / 8 // freeing is far cheaper than writing
		next = b.last + 1
	}
}
