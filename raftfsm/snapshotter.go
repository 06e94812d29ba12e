package raftfsm

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/raftfsm/machine"
	"kvd/store"
)

// snapshotBytes is the size of the log after a snapshot at which the next one is due.
var snapshotBytes = failpoint.Tune("snapshot-bytes", 16<<20)

const (
	// snapshotAge is the age of a snapshot at which the next one is due. This gives
	// a store with few writes the checkpoints that free its old history.
	snapshotAge = 30 * time.Second
	// hurriedSnapshotAge replaces snapshotAge while the log must shrink. Only a
	// snapshot lets it, and only its checkpoint frees history.
	hurriedSnapshotAge = time.Second
	// checkpointWait is how long a snapshot waits for a busy store's next checkpoint.
	checkpointWait = 3 * time.Second
	// snapshotPoll is how often the snapshotter, and a waiting snapshot, look again.
	snapshotPoll = 2 * tickInterval
)

// snapshotter has raft take snapshots, so that it trims its log. Raft's own
// schedule would count entries, not bytes.
type snapshotter struct {
	raft    *localRaft
	storage *storage
	applied *appliedPosition
	// bytes is snapshotBytes, or less on a small disk.
	bytes int64
	// hasRoom reports whether the disk has room for a snapshot's checkpoint.
	hasRoom func() bool
	// installRefused is set by the transport when a follower needs a newer snapshot.
	installRefused *atomic.Bool
	propose        func(context.Context, machine.Command) error
	logger         *slog.Logger
}

func (s *snapshotter) run(ctx context.Context) {
	last := time.Now()
	for {
		if err := awaitTick(ctx, snapshotPoll); err != nil {
			return
		}
		covered := s.storage.snapshotIndex()
		refused := s.installRefused.Swap(false)
		if refused {
			// An idle cluster needs another entry before it can take a newer snapshot.
			_ = s.propose(ctx, machine.Noop{})
		}
		age := snapshotAge
		if s.storage.mustShrink() {
			s.storage.trim(covered) // this needs no room, and a snapshot does
			age = hurriedSnapshotAge
		}
		due := refused ||
			time.Since(last) > age ||
			s.storage.log.BytesAfter(covered) > s.bytes
		if !due || s.applied.index.Load() <= covered || !s.hasRoom() {
			continue
		}
		last = time.Now()
		err := s.raft.await(ctx, s.raft.Snapshot())
		if err != nil && ctx.Err() == nil {
			s.logger.Debug("snapshot put off", "reason", err)
		}
	}
}

// A pendingSnapshot is complete once the store file reflects the log up to index.
type pendingSnapshot struct {
	ctx     context.Context
	store   *store.Store
	applied *appliedPosition
	index   store.Index
}

// Persist writes nothing to the sink. A store that is taking writes will
// checkpoint soon of its own accord, so Persist waits a while for that before it
// forces a checkpoint.
func (p pendingSnapshot) Persist(raft.SnapshotSink) error {
	began := time.Now()
	var appliedBefore uint64
	for p.store.Durable() < p.index && time.Since(began) < checkpointWait {
		applied := p.applied.index.Load()
		if applied == appliedBefore {
			break // the store is idle
		}
		appliedBefore = applied
		if err := sleep(p.ctx, snapshotPoll); err != nil {
			return raft.ErrRaftShutdown
		}
	}
	return p.store.Sync(p.index)
}

func (pendingSnapshot) Release() {}
