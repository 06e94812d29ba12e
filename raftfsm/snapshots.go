package raftfsm

import (
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"strings"

	"kvd/raftfsm/datadir"

	"github.com/hashicorp/raft"
)

// A raft snapshot here is only a record that the store file reflects the log up
// to some index, so taking one costs the same whatever the size of the store.
// The file is sent when a follower needs it, and may by then hold more than
// the record says; the state machine skips what it has already applied.

// snapshotKey is where the votes file holds the record.
var snapshotKey = []byte(datadir.SnapshotKey)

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
