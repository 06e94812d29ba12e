package raftfsm

import (
	"cmp"
	"fmt"
	"io"
	"os"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/store"
)

// backlogBytes bounds the committed entries that wait for the state machine,
// which raft would otherwise queue by count.
const backlogBytes = 32 << 20

// fsm is the node as raft's state machine.
type fsm Node

func (f *fsm) Apply(log *raft.Log) any { return f.ApplyBatch([]*raft.Log{log})[0] }

// ApplyBatch answers nothing through raft: each origin reads its results from its own apply.
func (f *fsm) ApplyBatch(logs []*raft.Log) []any {
	n := (*Node)(f)
	entries := make([]machine.Entry, len(logs))
	for i, log := range logs {
		entries[i] = datadir.EntryOf(log)
	}
	last := logs[len(logs)-1]
	n.followers.announce(commitPoint{last.Term, last.Index})
	fx, err := n.machine.Apply(entries)
	if err != nil {
		n.fatal(fmt.Errorf("cannot apply the log in %s: %w", n.dir.LogPath(), err))
	}
	n.listener.Applied(fx)
	n.appliedTerm.Store(last.Term)
	n.advance(last.Index)
	n.proposer.complete(fx.Receipts)
	return make([]any, len(logs))
}

func (n *Node) advance(index uint64) {
	if index > n.applied.Load() {
		n.applied.Store(index)
	}
	n.reads.release()
}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	return checkpointed{(*Node)(f), store.Index(f.applied.Load())}, nil
}

// Restore adopts the incoming file. Raft has already recorded the snapshot, so failure is fatal.
func (f *fsm) Restore(io.ReadCloser) error {
	n := (*Node)(f)
	if err := cmp.Or(failpoint.Hit("install/recorded"), n.install(), failpoint.Hit("install/adopted")); err != nil {
		n.fatal(fmt.Errorf("cannot install a snapshot: %w", err))
	}
	_, last := n.storage.log.Bounds()
	n.storage.superseded.Store(last > 0)
	return nil
}

func (n *Node) install() error {
	path := n.dir.IncomingPath()
	incoming, err := store.Inspect(path)
	if err != nil {
		return err
	}
	// Readers and watchers must never go back.
	if applied := n.Store().Position().Applied; incoming.Applied <= applied {
		if err := n.Store().Sync(applied); err != nil {
			return err
		}
		return os.Remove(path)
	}
	if err := n.machine.Install(path); err != nil {
		return err
	}
	n.cfg.Logger.Info("installed a snapshot", "revision", incoming.Rev, "index", incoming.Applied)
	n.listener.Restored(incoming.Rev)
	n.proposer.skipTo(n.machine.AppliedSeq())
	n.advance(uint64(incoming.Applied))
	return nil
}

// awaitBacklog holds up the caller while the state machine is far behind the commit index.
func (n *Node) awaitBacklog() {
	log := n.storage.log
	for log.BytesAfter(n.applied.Load())-log.BytesAfter(n.raft.CommitIndex()) > backlogBytes && n.pause(retryInterval/10) {
	}
}
