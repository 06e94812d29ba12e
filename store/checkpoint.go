package store

import (
	"fmt"
	"runtime/debug"
)

// Sync returns once the log up to index, which must have been applied, is
// reflected on disk.
func (s *Store) Sync(index Index) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.durable.Applied < index {
		lastBatchFailed := s.incomplete && s.batch == nil
		switch {
		case s.db == nil || lastBatchFailed:
			return ErrClosed
		case s.batch == nil && s.frozen == nil:
			s.startCheckpoint()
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

// startCheckpoint freezes the active layer, and writes it to the file in the
// background. The caller holds mu, and there is no open batch or frozen layer.
func (s *Store) startCheckpoint() {
	s.frozen = s.active
	s.active = &layer{}
	s.startWriting(&checkpoint{pos: s.pos, state: s.opts.State()})
}

// startSpill is startCheckpoint for the middle of a batch. No log index matches
// that state, so it writes no checkpoint record, and after a crash Open undoes
// all that it wrote. Unversioned entries cannot be undone, so they stay in memory.
func (s *Store) startSpill() {
	s.frozen = s.active
	s.active = &layer{}
	kept := &s.frozen.trees[unversioned]
	kept.Scan(func(key, rec string) bool {
		s.active.set(unversioned, key, asBytes(rec))
		return true
	})
	kept.Clear()
	// If these entries counted, enough of them would make the batch spill at every step.
	s.active.bytes = 0
	s.startWriting(nil)
}

// startWriting runs writeLayer on the frozen layer in the background, and then drops the layer.
func (s *Store) startWriting(next *checkpoint) {
	f := s.storeFile
	frozen := s.frozen
	s.background.Go(func() {
		if err := s.writeLayer(f, frozen, next); err != nil {
			s.fatal(fmt.Errorf("cannot write %s: %w", s.path, explainWriteError(err)))
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.frozen = nil
		if next != nil {
			s.durable = next.pos
		}
		s.changed.Broadcast()
	})
}

// writeLayer writes l to the file. Unless next is nil, it then completes the
// checkpoint, and frees the history that is no longer needed.
//
// bbolt holds every page that a transaction dirties in memory, so a layer is
// written in several transactions, and a crash can fall between any two. The
// caller's log can only be replayed onto the exact state of a checkpoint, and
// this order of writes is what lets Open get back to one:
//
//  1. The history. By the time any change is in the file, so is the version
//     that it replaced.
//  2. The live and dead spaces.
//  3. The unversioned entries and the checkpoint record, in one transaction,
//     because those entries have no history to undo them with. Its commit is
//     the moment at which the checkpoint takes effect.
//
// So history beyond the revision in the checkpoint record is the sign of an
// unfinished checkpoint, and is also all that undoAfter needs to take it back.
// The same holds for an Export that begins meanwhile. Readers never see the
// half-written state, as the frozen layer covers it until the end.
func (s *Store) writeLayer(f storeFile, l *layer, next *checkpoint) error {
	debug.SetPanicOnFault(true) // for the rest of this goroutine
	defer s.fatalOnDamage()
	if err := f.checkLength(s.path); err != nil {
		s.fatal(err)
	}
	w := &chunkWriter{
		db:        f.db,
		limits:    txLimitsFor(s.opts.LayerBytes),
		runCommit: func(commit func() error) error { return s.runCommit(f, commit) },
	}
	defer w.rollback()

	for _, b := range l.history {
		w.put(historyBucket, b.key(), b.data)
		w.commitIfLarge()
	}
	for _, sp := range [...]space{live, dead} {
		l.trees[sp].Scan(func(key, rec string) bool {
			w.put(spaceBuckets[sp], asBytes(key), asBytes(rec))
			w.commitIfLarge()
			return w.err == nil
		})
	}
	if next == nil {
		return w.commit()
	}

	l.trees[unversioned].Scan(func(key, rec string) bool {
		w.put(spaceBuckets[unversioned], asBytes(key), asBytes(rec))
		return w.err == nil
	})
	w.put(metaBucket, checkpointKey, next.encode())

	oldest := s.pins.oldestNeeded(next.pos.Horizon, s.opts.Now())
	trimHistory(w, oldest)
	return w.commit()
}

// runCommit commits one transaction of writeLayer.
func (s *Store) runCommit(f storeFile, commit func() error) error {
	if err := s.opts.Commit(commit); err != nil {
		return err
	}
	if err := f.noteLength(); err != nil {
		return err
	}
	if !s.opts.ShortOfRoom() {
		return nil
	}
	return s.punchFreePages(f)
}

// trimHistory frees the blocks of history that hold nothing after oldest, and
// the dead records of the deletions in them.
func trimHistory(w *chunkWriter, oldest Revision) {
	next := Revision(0)
	for {
		history := w.bucket(historyBucket)
		if history == nil {
			return
		}
		// Each block takes a new seek, because a bbolt cursor skips keys after a delete.
		key, data := history.Cursor().Seek(revisionKey(next))
		if key == nil {
			return
		}
		b := parseBlock(key, data)
		if b.last > oldest {
			return
		}
		deletions := w.tx.Bucket(spaceBuckets[dead])
		b.each(b.first, func(rev Revision, u undo) bool {
			// The key may have been written or deleted again since.
			if u.deleted && record(deletions.Get(u.key)).rev() == rev {
				w.delete(spaceBuckets[dead], u.key)
			}
			return true
		})
		w.delete(historyBucket, b.key())
		w.bytes += len(data) / 8 // freeing is far cheaper than writing
		w.commitIfLarge()
		next = b.last + 1
	}
}
