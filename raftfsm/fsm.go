package raftfsm

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/wal"
	"kvd/store"
)

// appliedPosition says how far the state machine has come. Raft's AppliedIndex
// cannot serve, because it moves when an entry is merely queued.
type appliedPosition struct {
	index atomic.Uint64 // the store reflects every entry up to this one
	term  atomic.Uint64 // of the last entry that raft handed over since this start
}

// fsm is the state machine as raft sees it. It applies entries, and tells the
// parts that wait for them. Raft calls its methods from one goroutine.
type fsm struct {
	machine  *machine.Machine
	dir      *datadir.Dir
	applied  *appliedPosition
	version  *clusterVersion
	guard    *runGuard
	listener Listener
	feed     *commitFeed
	proposer *proposer
	reads    *readQueue
	storage  *storage
	slow     *slowReporter
	ctx      context.Context // ends when the node closes
	logger   *slog.Logger
	fatal    func(error)
}

func (f *fsm) Apply(log *raft.Log) any { return f.ApplyBatch([]*raft.Log{log})[0] }

// ApplyBatch returns no results through raft, which would deliver them only on
// the leader. The node that proposed an entry takes them from its own apply.
func (f *fsm) ApplyBatch(logs []*raft.Log) []any {
	entries := make([]machine.Entry, len(logs))
	for i, log := range logs {
		entries[i] = datadir.EntryOf(log)
	}
	last := logs[len(logs)-1]
	// The notice goes first, so that followers apply the entries while this node does.
	f.feed.announce(logPosition{term: last.Term, index: last.Index})
	for len(entries) > 0 {
		entries = f.applyTurn(entries)
	}
	return make([]any, len(logs))
}

// applyTurn applies the first entries, answers whoever waits for them, and returns the rest.
func (f *fsm) applyTurn(entries []machine.Entry) (rest []machine.Entry) {
	began := time.Now()
	_ = failpoint.Hit("apply/turn") // it serves only to slow the turn
	effects, err := f.machine.Apply(entries)
	if err != nil {
		f.fatal(fmt.Errorf("cannot apply the log in %s: %w", f.dir.LogPath(), err))
	}
	if effects.OtherRun || !f.proposer.recognizes(effects.Receipts) {
		f.guard.stopForOtherRun()
	}
	last := entries[len(entries)-len(effects.Rest)-1]
	f.version.note(f.machine.Version())
	f.listener.Applied(effects)
	f.applied.term.Store(last.Term)
	f.advance(uint64(last.Index))
	f.proposer.complete(effects.Receipts)
	f.slow.apply(time.Since(began), effects)
	return effects.Rest
}

// advance raises the applied index. After a restart or an install, raft hands
// over entries that the store already reflects, and those must not lower it.
func (f *fsm) advance(index uint64) {
	if index > f.applied.index.Load() {
		f.applied.index.Store(index)
	}
	f.reads.release()
}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	return pendingSnapshot{
		ctx:     f.ctx,
		store:   f.machine.Store(),
		applied: f.applied,
		index:   store.Index(f.applied.index.Load()),
	}, nil
}

// Restore adopts the store file that the snapshot sink has received. Raft has
// already recorded the snapshot, so a failure stops the node.
func (f *fsm) Restore(io.ReadCloser) error {
	if err := f.restore(); err != nil {
		f.fatal(fmt.Errorf("cannot install a snapshot: %w", err))
	}
	f.storage.noteInstall()
	return nil
}

func (f *fsm) restore() error {
	if err := failpoint.Hit("install/recorded"); err != nil {
		return err
	}
	if err := f.install(f.dir.IncomingPath()); err != nil {
		return err
	}
	return failpoint.Hit("install/adopted")
}

func (f *fsm) install(path string) error {
	incoming, err := store.Inspect(path)
	if err != nil {
		return err
	}
	applied := f.machine.Store().Position().Applied
	if incoming.Applied <= applied {
		// Readers and watchers must never go back, so the local store stays. Its
		// file must reach the snapshot record before the incoming one may go.
		if err := f.machine.Store().Sync(applied); err != nil {
			return err
		}
		return os.Remove(path)
	}
	if err := f.machine.Install(path); err != nil {
		return err
	}
	f.logger.Info("installed a snapshot", "revision", incoming.Rev, "index", incoming.Applied)
	own := f.machine.ProgressOf(f.proposer.self)
	if f.proposer.isBehind(own) {
		f.guard.stopForOtherRun()
	}
	f.version.note(f.machine.Version())
	f.listener.Restored(incoming.Rev)
	if own.Boot == f.proposer.boot {
		f.proposer.skipTo(own.Seq)
	}
	f.advance(uint64(incoming.Applied))
	return nil
}

// backlogBytes bounds the committed entries that wait for the state machine.
// Raft bounds only their number.
const backlogBytes = 32 << 20

// backlog slows the arrival of entries from other nodes while the state machine is far behind.
type backlog struct {
	ctx     context.Context // ends when the node closes
	raft    *localRaft
	log     *wal.Log
	applied *appliedPosition
}

// await returns once the backlog is within backlogBytes, or the node closes.
func (b *backlog) await() {
	for b.bytes() > backlogBytes {
		if err := sleep(b.ctx, retryInterval/10); err != nil {
			return
		}
	}
}

func (b *backlog) bytes() int64 {
	unapplied := b.log.BytesAfter(b.applied.index.Load())
	uncommitted := b.log.BytesAfter(b.raft.CommitIndex())
	return unapplied - uncommitted
}
