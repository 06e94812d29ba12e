package raftfsm

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/store"
)

// A raft snapshot here is only a record that the store file reflects the log up
// to some index, so taking one costs the same whatever the size of the store.
// The file is copied when a follower needs it, and may by then hold more than
// the record says; the state machine skips what it has already applied.

var snapshotBytes = failpoint.Tune("snapshot-bytes", 16<<20)

const (
	// snapshotAge also brings a quiet store the checkpoints that free old history.
	snapshotAge = 30 * time.Second
	// checkpointPatience is how long a snapshot waits for a checkpoint that comes anyway.
	checkpointPatience = 3 * time.Second
)

var snapshotKey = []byte("kvd-snapshot")

func newSnapshotMeta(index, term uint64, members raft.Configuration, membersIndex uint64) *raft.SnapshotMeta {
	return &raft.SnapshotMeta{
		Version: raft.SnapshotVersionMax, ID: strconv.FormatUint(index, 10),
		Index: index, Term: term, Configuration: members, ConfigurationIndex: membersIndex,
	}
}

func (s *storage) loadSnapshotMeta() error {
	data, err := s.Get(snapshotKey)
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return nil
	}
	return cmp.Or(err, json.Unmarshal(data, &s.snapshot))
}

func (s *storage) latest() *raft.SnapshotMeta {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.snapshot
}

func (s *storage) snapshotIndex() uint64 {
	if meta := s.latest(); meta != nil {
		return meta.Index
	}
	return 0
}

// record refuses to go back, which a snapshot that raced with an install would.
func (s *storage) record(meta *raft.SnapshotMeta) error {
	s.recording.Lock()
	defer s.recording.Unlock()
	if meta.Index < s.snapshotIndex() {
		return errors.New("a newer snapshot exists")
	}
	data, err := json.Marshal(meta)
	if err != nil {
		return err
	}
	if err := s.Set(snapshotKey, data); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.snapshot = meta
	return nil
}

func (s *storage) List() ([]*raft.SnapshotMeta, error) {
	if meta := s.latest(); meta != nil {
		return []*raft.SnapshotMeta{meta}, nil
	}
	return nil, nil
}

// Open gives no data: the transport exports the store, and Restore adopts the incoming file.
func (s *storage) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta := s.latest()
	if meta == nil {
		return nil, nil, errors.New("there is no snapshot")
	}
	return meta, io.NopCloser(strings.NewReader("")), nil
}

func (s *storage) Create(_ raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	return &sink{storage: s, meta: newSnapshotMeta(index, term, members, membersIndex)}, nil
}

// A sink is written to only when a leader sends its store.
type sink struct {
	storage *storage
	meta    *raft.SnapshotMeta
	file    *os.File
}

func (k *sink) ID() string { return k.meta.ID }

func (k *sink) Write(data []byte) (n int, err error) {
	if k.file == nil {
		// Raft would drop the log, acknowledged entries included, yet go on
		// believing in its end. The leader answers this with a newer snapshot.
		if _, last := k.storage.log.Bounds(); last >= k.meta.Index || k.storage.snapshotIndex() > k.meta.Index {
			return 0, errors.New("the snapshot is not ahead of this node's log")
		}
		if k.file, err = os.OpenFile(k.storage.node.dir.IncomingPath()+fsutil.TempSuffix, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return 0, err
		}
	}
	if err := failpoint.Hit("install/receiving"); err != nil {
		return 0, err
	}
	return k.file.Write(data)
}

func (k *sink) Cancel() error {
	if k.file == nil {
		return nil
	}
	_ = k.file.Close() // it may be closed already
	return os.Remove(k.file.Name())
}

// Close puts the file in place before the record, so the store is never behind the record.
func (k *sink) Close() error {
	if k.file != nil {
		if err := errors.Join(k.file.Sync(), k.file.Close()); err != nil {
			return errors.Join(err, k.Cancel())
		}
		if err := cmp.Or(fsutil.Rename(k.file.Name(), k.storage.node.dir.IncomingPath()), failpoint.Hit("install/received")); err != nil {
			return err
		}
	}
	return k.storage.record(k.meta)
}

// checkpointed is a snapshot in the making: it waits for the store to reach the disk.
type checkpointed struct {
	node  *Node
	index store.Index
}

func (c checkpointed) Persist(raft.SnapshotSink) error {
	st := c.node.Store()
	busy := c.node.applied.Load
	for began, before := time.Now(), uint64(0); st.Durable() < c.index && busy() != before && time.Since(began) < checkpointPatience; {
		before = busy()
		if !c.node.pause(2 * tickInterval) {
			return raft.ErrRaftShutdown
		}
	}
	return st.Sync(c.index)
}

func (checkpointed) Release() {}

// keepSnapshots lets raft trim its log. Raft itself would count entries, not bytes.
func (n *Node) keepSnapshots() {
	for last := time.Now(); n.awaitTick(2 * tickInterval); {
		covered := n.storage.snapshotIndex()
		refused := n.transport.installFailed.Swap(false)
		if refused {
			_ = n.Do(n.ctx, machine.Noop{}) // so that the next snapshot is a newer one
		}
		due := time.Since(last) > snapshotAge || n.storage.log.BytesAfter(covered) > int64(snapshotBytes)
		if n.applied.Load() <= covered || !due && !refused {
			continue
		}
		last = time.Now()
		if err := n.await(n.ctx, n.raft.Snapshot()); err != nil && n.ctx.Err() == nil {
			n.cfg.Logger.Debug("snapshot put off", "reason", err)
		}
	}
}

// export copies the store to a scratch file, so that a slow reader pins none of its pages.
func (n *Node) export() (file *os.File, size int64, err error) {
	if file, err = n.dir.Scratch(); err != nil {
		return nil, 0, err
	}
	if err = n.Store().Export(file); err == nil {
		size, err = file.Seek(0, io.SeekCurrent)
	}
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, 0, errors.Join(fmt.Errorf("copying the store: %w", err), file.Close())
	}
	return file, size, nil
}

// Backup writes a backup that holds every write acknowledged before the call.
// begin is told its size before the first byte, and returns where to write it.
func (n *Node) Backup(ctx context.Context, begin func(size int64) io.Writer) error {
	if err := n.Confirm(ctx); err != nil {
		return err
	}
	if err := n.Store().Sync(n.Store().Position().Applied); err != nil {
		return err
	}
	file, size, err := n.export()
	if err != nil {
		return err
	}
	defer file.Close()
	return datadir.WriteBackup(begin(datadir.BackupSize(size)), file, size)
}
