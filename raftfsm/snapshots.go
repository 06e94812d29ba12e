package raftfsm

import (
	"encoding/json"
	"errors"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
)

// A raft snapshot here is only a record that the store file reflects the log up
// to some index, so taking one costs the same whatever the size of the store.
// The file is copied when a follower needs it, and may by then hold more than
// the record says; the state machine skips what it has already applied.

// snapshotKey is where the votes file holds the record.
var snapshotKey = []byte("kvd-snapshot")

func newSnapshotMeta(
	index, term uint64, members raft.Configuration, membersIndex uint64,
) *raft.SnapshotMeta {
	return &raft.SnapshotMeta{
		Version:            raft.SnapshotVersionMax,
		ID:                 strconv.FormatUint(index, 10),
		Index:              index,
		Term:               term,
		Configuration:      members,
		ConfigurationIndex: membersIndex,
	}
}

func (s *storage) loadSnapshotRecord() error {
	data, err := s.Get(snapshotKey)
	if errors.Is(err, errNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	return json.Unmarshal(data, &s.snapshot)
}

// latestSnapshot returns the record, or nil if there is none.
func (s *storage) latestSnapshot() *raft.SnapshotMeta {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.snapshot
}

// snapshotIndex returns the last index that the snapshot covers, or 0.
func (s *storage) snapshotIndex() uint64 {
	meta := s.latestSnapshot()
	if meta == nil {
		return 0
	}
	return meta.Index
}

// recordSnapshot replaces the record. It refuses an older one, which a local
// snapshot would be if an install overtook it.
func (s *storage) recordSnapshot(meta *raft.SnapshotMeta) error {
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
	meta := s.latestSnapshot()
	if meta == nil {
		return nil, nil
	}
	return []*raft.SnapshotMeta{meta}, nil
}

// Open returns the record and no data. Neither of raft's two uses reads any:
// the transport exports the store itself, and fsm.Restore adopts the incoming file.
func (s *storage) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta := s.latestSnapshot()
	if meta == nil {
		return nil, nil, errors.New("there is no snapshot")
	}
	return meta, io.NopCloser(strings.NewReader("")), nil
}

func (s *storage) Create(
	_ raft.SnapshotVersion, index, term uint64,
	members raft.Configuration, membersIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	meta := newSnapshotMeta(index, term, members, membersIndex)
	return &snapshotSink{storage: s, meta: meta}, nil
}

// A snapshotSink records a snapshot when it is closed. It is written to only
// when a leader sends its store; a local snapshot has no data.
type snapshotSink struct {
	storage *storage
	meta    *raft.SnapshotMeta
	file    *os.File // nil until the first write
}

func (k *snapshotSink) ID() string { return k.meta.ID }

func (k *snapshotSink) Write(data []byte) (int, error) {
	if k.file == nil {
		if err := k.createFile(); err != nil {
			return 0, err
		}
	}
	if err := failpoint.Hit("install/receiving"); err != nil {
		return 0, err
	}
	return k.file.Write(data)
}

// createFile refuses a snapshot that the local log has reached already. After
// installing it, raft would drop the log, acknowledged entries included, and
// yet keep its old last index. The leader answers a refusal with a newer snapshot.
func (k *snapshotSink) createFile() error {
	_, last := k.storage.log.Bounds()
	if last >= k.meta.Index || k.storage.snapshotIndex() > k.meta.Index {
		return errors.New("the snapshot is not ahead of this node's log")
	}
	path := k.storage.dir.IncomingPath() + fsutil.TempSuffix
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	k.file = file
	return nil
}

func (k *snapshotSink) Cancel() error {
	if k.file == nil {
		return nil
	}
	_ = k.file.Close() // it may be closed already
	return os.Remove(k.file.Name())
}

// Close puts a received file in place before it writes the record, so that no
// crash leaves a record which the store cannot be brought up to.
func (k *snapshotSink) Close() error {
	if k.file != nil {
		if err := k.finishFile(); err != nil {
			return err
		}
	}
	return k.storage.recordSnapshot(k.meta)
}

func (k *snapshotSink) finishFile() error {
	syncErr := k.file.Sync()
	closeErr := k.file.Close()
	if syncErr != nil || closeErr != nil {
		return errors.Join(syncErr, closeErr, k.Cancel())
	}
	if err := fsutil.Rename(k.file.Name(), k.storage.dir.IncomingPath()); err != nil {
		return err
	}
	return failpoint.Hit("install/received")
}
