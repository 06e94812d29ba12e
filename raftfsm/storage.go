package raftfsm

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/wal"
	"kvd/store"
)

var (
	segmentBytes = failpoint.Tune("segment-bytes", 16<<20)
	// trailingBytes of log stay behind a snapshot, so that a short outage needs no install.
	trailingBytes = failpoint.Tune("trailing-bytes", 64<<20)
)

// heldBytes bounds the log that is kept for a follower that is catching up.
const heldBytes = 4 << 30

// storage is raft's log, stable and snapshot store. Raft would carry on after
// most disk errors, so each one stops the node here.
type storage struct {
	node  *Node
	log   *wal.Log
	votes *raftboltdb.BoltStore

	superseded atomic.Bool // by an install, so raft is about to drop the whole log

	recording sync.Mutex // held across the write, which mu must not be
	mu        sync.Mutex
	snapshot  *raft.SnapshotMeta // nil if there is none
}

func (n *Node) openStorage() (err error) {
	n.storage = &storage{node: n}
	logOptions := wal.Options{SegmentBytes: int64(segmentBytes), Write: n.timedWrite(&n.disk.log, "log")}
	prepared := n.identity.Load().Prepared
	if prepared {
		err = cmp.Or(n.dir.AdoptIncoming(), mustExist(n.dir.StorePath()), mustExist(n.dir.VotesPath()))
	} else {
		// Raft has never run here, so whatever a crash left can go.
		err = errors.Join(wal.Create(n.dir.LogPath(), logOptions), os.RemoveAll(n.dir.VotesPath()))
	}
	if err != nil {
		return err
	}
	if n.storage.log, err = wal.Open(n.dir.LogPath(), logOptions); err != nil {
		return err
	}
	if err := n.storage.openVotes(); err != nil {
		return err
	}
	n.machine, err = machine.Open(n.dir.StorePath(), store.Options{
		LayerBytes: failpoint.Tune("layer-bytes", 0),
		Now:        time.Now, Fatal: n.cfg.Fatal, Commit: n.timedWrite(&n.disk.store, "store"),
	}, n.id, n.Boot())
	if err != nil {
		return err
	}
	applied := uint64(n.Store().Position().Applied)
	n.applied.Store(applied)
	if !prepared {
		return n.prepare(applied)
	}
	covered := n.storage.snapshotIndex()
	if applied < covered {
		return &fsutil.DamageError{Path: n.dir.StorePath(), Cause: fmt.Sprintf("it ends at index %d, and should reach %d", applied, covered)}
	}
	if first, _ := n.storage.log.Bounds(); first > covered+1 {
		return &fsutil.DamageError{Path: n.dir.LogPath(), Cause: fmt.Sprintf("entries %d to %d are missing", covered+1, first-1)}
	}
	return nil
}

func mustExist(path string) error {
	if info, err := os.Stat(path); errors.Is(err, os.ErrNotExist) || err == nil && info.Size() == 0 {
		return &fsutil.DamageError{Path: path, Cause: "it is missing or empty"}
	}
	return nil
}

// prepare writes the founders' configuration. Over a restored store it goes into
// a snapshot record, so that nodes which join later are sent the store.
func (n *Node) prepare(restoredIndex uint64) error {
	var founders raft.Configuration
	for _, f := range n.identity.Load().Founders {
		founders.Servers = append(founders.Servers, raft.Server{ID: raft.ServerID(f.ID), Address: raft.ServerAddress(f.Addr)})
	}
	var err error
	switch {
	case restoredIndex > 0:
		err = cmp.Or(n.storage.SetUint64(currentTermKey, 1), n.storage.record(newSnapshotMeta(restoredIndex, 1, founders, restoredIndex)))
	case len(founders.Servers) > 0:
		err = raft.BootstrapCluster(n.raftConfig(), n.storage, n.storage, n.storage, nil, founders)
	}
	if err := cmp.Or(err, fsutil.SyncDir(n.dir.Path), failpoint.Hit("start/bootstrapped")); err != nil {
		return err
	}
	return n.saveIdentity(func(id *datadir.Identity) { id.Prepared = true })
}

func (s *storage) close() (err error) {
	if s.log != nil {
		err = s.log.Close()
	}
	if s.votes != nil {
		err = errors.Join(err, s.votes.Close())
	}
	return err
}

func (s *storage) check(err error) error {
	if err != nil {
		s.node.fatal(err)
	}
	return nil
}

func (s *storage) FirstIndex() (uint64, error) {
	first, _ := s.log.Bounds()
	return first, nil
}

func (s *storage) LastIndex() (uint64, error) {
	_, last := s.log.Bounds()
	return last, nil
}

func (s *storage) GetLog(index uint64, entry *raft.Log) error {
	err := s.log.Get(index, entry)
	if !errors.Is(err, raft.ErrLogNotFound) {
		return s.check(err)
	}
	// A follower must be able to match the entry just before its log, and raft
	// forgets to ask the snapshot. It is never sent on: its predecessor is missing.
	if meta := s.latest(); meta != nil && meta.Index == index && index > 1 {
		*entry = raft.Log{Index: index, Term: meta.Term, Type: raft.LogNoop}
		return nil
	}
	return err
}

func (s *storage) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

// StoreLogs lets a leader sync while its followers do. Raft counts the leader's
// copy at once, so the transport holds back each follower's answer until that
// copy is durable, and nothing can commit earlier. That needs a second voter,
// also under the configuration that an entry brings.
func (s *storage) StoreLogs(entries []*raft.Log) error {
	n := s.node
	onlyCommands := !slices.ContainsFunc(entries, func(e *raft.Log) bool { return e.Type != raft.LogCommand })
	if !onlyCommands || !n.hasStarted() || n.raft.State() != raft.Leader || countVoters(n.servers()) < 2 {
		return s.check(s.log.Append(entries))
	}
	sync, err := s.log.Stage(entries)
	if err == nil {
		go func() { _ = s.check(sync()) }() // closing the log waits for it
	}
	return s.check(err)
}

// IsMonotonic makes raft drop the whole log after it installs a snapshot.
func (s *storage) IsMonotonic() bool { return true }

// DeleteRange drops a suffix exactly. A prefix is only permission to trim.
func (s *storage) DeleteRange(from, to uint64) error {
	first, last := s.log.Bounds()
	if last == 0 {
		return nil
	}
	// Raft trims from another goroutine, whose idea of the last index may be out of date.
	if to >= last && (from > s.snapshotIndex() || s.superseded.Swap(false)) {
		s.log.DropFrom(from)
		return nil
	}
	keeping := func(bytes int64) uint64 {
		return first - 1 + uint64(sort.Search(int(last-first+1), func(i int) bool { return s.log.BytesAfter(first+uint64(i)) < bytes }))
	}
	// The snapshot's own entry stays: a follower that installs it must be told that entry's term.
	needed := max(s.node.transport.slowestFollower(), keeping(heldBytes))
	return s.check(cmp.Or(s.log.Trim(min(to-1, keeping(int64(trailingBytes)), needed)), failpoint.Hit("log/trimmed")))
}
