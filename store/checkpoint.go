package store

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/limits"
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
	s.active = newLayer()
	s.startWriting(&checkpoint{pos: s.pos, state: s.opts.State()})
}

// startSpill is startCheckpoint for the middle of a batch. No log index matches
// that state, so it writes no checkpoint record, and after a crash Open undoes
// all that it wrote. Unversioned entries cannot be undone, so they stay in memory.
func (s *Store) startSpill() {
	s.frozen = s.active
	s.active = newLayer()
	from, to := s.frozen, s.active
	if from.trees[unversioned].Len() > 0 || !from.gaps[unversioned].isEmpty() {
		filter := *from.filter
		to.filter = &filter
	}
	// Their bytes are not counted. Enough of them would make the batch spill at every step.
	to.trees[unversioned], from.trees[unversioned] = from.trees[unversioned], to.trees[unversioned]
	to.gaps[unversioned], from.gaps[unversioned] = from.gaps[unversioned], to.gaps[unversioned]
	s.startWriting(nil)
}

// startWriting runs writeLayer on the frozen layer in the background, and then drops the layer.
func (s *Store) startWriting(next *checkpoint) {
	f := s.storeFile
	frozen := s.frozen
	overlays := s.deferred.overlays.published
	s.background.Go(func() {
		ended := s.opts.OnCheckpoint()
		defer ended()
		s.pins.limitOverlays(overlays, limits.PinnedOverlays)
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
		hasTime:   s.hasTimeForShortCommits,
		runCommit: func(commit func() error) error { return s.runCommit(f, commit) },
	}
	defer w.rollback()

	blocks := l.blocks()
	for _, b := range blocks {
		w.put(historyBucket, b.key(), b.data)
		w.commitIfLarge()
	}
	writeSpace(w, l, live, w.commitIfLarge)
	writeSpace(w, l, dead, w.commitIfLarge)
	if next == nil {
		return w.commit()
	}

	writeSpace(w, l, unversioned, func() {})
	w.put(metaBucket, checkpointKey, next.encode())

	s.pins.releaseBefore(oldestAffordable(w, next.pos.Horizon, s.opts.PinnedBytes))
	oldest := s.pins.oldestNeeded(next.pos.Horizon, s.opts.Now())
	trimHistory(w, oldest)
	if err := w.commit(); err != nil || len(blocks) == 0 {
		return err
	}
	return mapHistory(f.db, blocks[0].first)
}

// writeSpace writes one space of l in key order, and calls between after each key.
// A gap goes before the records that lie in it.
func writeSpace(w *chunkWriter, l *layer, sp space, between func()) {
	bucket := spaceBuckets[sp]
	gaps := l.gaps[sp].byLow.Iter()
	hasGap := gaps.First()
	l.trees[sp].Scan(func(key, rec string) bool {
		for ; hasGap && gaps.Key() <= key; hasGap = gaps.Next() {
			w.deleteRange(bucket, gaps.Value().keyRange, between)
		}
		w.put(bucket, asBytes(key), asBytes(rec))
		between()
		return w.err == nil
	})
	for ; hasGap; hasGap = gaps.Next() {
		w.deleteRange(bucket, gaps.Value().keyRange, between)
	}
}

// hasTimeForShortCommits reports whether a checkpoint can afford more commits. It cannot
// while writers wait for it, or on a disk whose syncs are slow.
func (s *Store) hasTimeForShortCommits() bool {
	const slowCommit = 100 * time.Millisecond
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.active.bytes < s.opts.LayerBytes && s.lastCommitTook < slowCommit
}

// runCommit commits one transaction of writeLayer.
func (s *Store) runCommit(f storeFile, commit func() error) error {
	began := s.opts.Now()
	if err := s.opts.Commit(commit); err != nil {
		return err
	}
	s.lastCommitTook = s.opts.Now().Sub(began)
	if err := f.noteLength(); err != nil {
		return err
	}
	if !s.opts.ShortOfRoom() {
		return nil
	}
	return s.punchFreePages(f)
}

// mapHistory touches the history from a revision on, which has just been written.
// Recent history is what lagging watchers and snapshots read, and they would take
// the page faults while they hold the store's lock. Trimming reads it all in the
// end, so this is no extra work.
func mapHistory(db *bolt.DB, from Revision) error {
	pageSize := os.Getpagesize()
	return db.View(func(tx *bolt.Tx) error {
		var sum byte
		c := tx.Bucket(historyBucket).Cursor()
		for key, data := c.Seek(revisionKey(from)); key != nil; key, data = c.Next() {
			for i := 0; i < len(data); i += pageSize {
				sum += data[i]
			}
		}
		runtime.KeepAlive(sum) // or the compiler would drop the reads
		return nil
	})
}
