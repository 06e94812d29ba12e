package raftfsm

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
	"kvd/store"
)

const (
	// scrubStepBytes is how much the scrubber reads between two pauses.
	scrubStepBytes = 256 << 10
	// scrubEntryBytes is what a log entry counts beside its data, as each takes a read.
	scrubEntryBytes = 512
)

// scrubRate returns the bytes that are read in a second.
func scrubRate() int64 { return int64(failpoint.Tune("scrub-bytes-per-second", 1<<20)) }

// scrubRest returns the least pause before a pass.
func scrubRest() time.Duration {
	return time.Duration(failpoint.Tune("scrub-rest-ms", 60_000)) * time.Millisecond
}

// storeDamage remembers whether the store was damaged when it was last checked.
//
// The node goes on with a damaged store, and stops only if a read or a write
// meets the damage. Until then its vote and its other data are as good as any,
// and the operator can replace it without an outage.
type storeDamage struct {
	logger *slog.Logger
	found  atomic.Bool
}

// note takes the outcome of a check of the whole store. An error that is not
// damage says nothing of the store.
func (d *storeDamage) note(err error) {
	switch {
	case err == nil:
		d.found.Store(false)
	case isDamage(err):
		d.found.Store(true)
		d.logger.Error("the store is damaged: this node cannot send a backup or a snapshot, "+
			"and stops if a request meets the damage", "error", err)
	}
}

func isDamage(err error) bool {
	var damage *fsutil.DamageError
	return errors.As(err, &damage)
}

// scrubber slowly reads the store and the log over and over, to find damage
// before a request or a follower does.
type scrubber struct {
	store   *store.Store
	storage *storage
	applied *appliedPosition
	damage  *storeDamage
	logger  *slog.Logger

	passes atomic.Uint64
}

// run rests at least as long as the last pass took.
func (s *scrubber) run(ctx context.Context) {
	var took time.Duration
	for {
		if err := sleep(ctx, max(took, scrubRest())); err != nil {
			return
		}
		began := time.Now()
		s.damage.note(s.scrubStore(ctx))
		s.scrubLog(ctx)
		s.passes.Add(1)
		took = time.Since(began)
	}
}

func (s *scrubber) scrubStore(ctx context.Context) error {
	pass := s.store.NewScrub()
	for !pass.Done() {
		read, err := pass.Step(scrubStepBytes)
		if err != nil {
			return err
		}
		if err := pauseAfterReading(ctx, read); err != nil {
			return err
		}
	}
	return nil
}

// scrubLog reads the entries that were applied when it began, and stops at the first bad one.
func (s *scrubber) scrubLog(ctx context.Context) {
	first, _ := s.storage.log.Bounds()
	last := s.applied.index.Load()
	var read int64
	for index := first; first > 0 && index <= last; index++ {
		var entry raft.Log
		err := s.storage.log.Get(index, &entry)
		if errors.Is(err, raft.ErrLogNotFound) {
			continue // trimmed meanwhile
		}
		if err != nil {
			s.storage.damagedIndex.Store(index)
			s.logger.Error("the log is damaged: the node drops that file once it has moved on "+
				"to the next, and cannot start again until then", "index", index, "error", err)
			return
		}
		read += int64(scrubEntryBytes + len(entry.Data))
		if read < scrubStepBytes {
			continue
		}
		if err := pauseAfterReading(ctx, read); err != nil {
			return
		}
		read = 0
	}
}

func pauseAfterReading(ctx context.Context, bytes int64) error {
	return sleep(ctx, time.Duration(bytes*int64(time.Second)/scrubRate()))
}
