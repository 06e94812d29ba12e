package raftfsm

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/wal"
)

// The sizes in a running node's storageConfig.
var (
	segmentBytes  = failpoint.Tune("segment-bytes", 16<<20)
	trailingBytes = failpoint.Tune("trailing-bytes", 64<<20)
)

const catchUpBytes = 4 << 30

// storageConfig is what the storage needs from the rest of the node.
type storageConfig struct {
	dir *datadir.Dir
	// segmentBytes is the size of one file of the log.
	segmentBytes int64
	// trailingBytes of log outlive a snapshot, so that a short outage needs no install.
	trailingBytes int64
	// catchUpBytes bounds the log that is kept for a follower that is catching up.
	catchUpBytes int64

	writeLog, writeVotes diskWriter
	// leadsVoters reports whether this node leads a cluster of more than one voter.
	leadsVoters func() bool
	// slowestFollower returns the index after which some follower needs the log.
	slowestFollower func() uint64
	// room is how the storage learns what the disk has room for.
	room storageRoom
	// fatal stops the node, and does not return.
	fatal func(error)
}

// storageRoom is what the storage needs to know of the room on the disk.
type storageRoom interface {
	// logRoom returns the bounds that the disk sets on trailingBytes and catchUpBytes.
	logRoom() (trailing, catchUp int64)
	// receivable returns how many more bytes of a snapshot may be written.
	receivable() int64
	// checkAppend fails if this node follows, and should refuse entries of that size.
	checkAppend(size int64) error
}

// storage is raft's log store (logstore.go), stable store (votes.go) and
// snapshot store (snapshots.go). Raft would carry on after most disk errors, so
// the storage stops the node itself when it meets one.
type storage struct {
	storageConfig
	log   *wal.Log
	votes *voteFile

	// superseded is set between the install of a snapshot and raft's dropping the log.
	superseded atomic.Bool
	// dropped is set from a drop of entries until the next append.
	dropped atomic.Bool
	// damagedIndex is the last entry that the scrubber could not read, or 0.
	damagedIndex atomic.Uint64
	// incomingBytes is how much of a snapshot has been received.
	incomingBytes atomic.Int64
	// trimmingBytes is the size of the segments that a trim is deleting.
	trimmingBytes atomic.Int64

	trimming sync.Mutex // held by a trim, as segments must be deleted in order

	recording sync.Mutex         // held while a snapshot record is written; taken before mu
	mu        sync.Mutex         // never held across a write
	snapshot  *raft.SnapshotMeta // nil if there is none
}

// openStorage opens the log and the votes file. Unless the directory is
// prepared, it creates them, and the caller must go on to initialize.
func openStorage(prepared bool, cfg storageConfig) (*storage, error) {
	logOptions := wal.Options{SegmentBytes: cfg.segmentBytes, Write: cfg.writeLog}
	var err error
	if prepared {
		err = recoverFiles(cfg.dir)
	} else {
		err = resetFiles(cfg.dir, logOptions)
	}
	if err != nil {
		return nil, err
	}
	log, err := wal.Open(cfg.dir.LogPath(), logOptions)
	if err != nil {
		return nil, err
	}
	s := &storage{storageConfig: cfg, log: log}
	if err := s.openVotes(); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

// recoverFiles finishes an install that a crash interrupted. It also refuses a
// store or votes file that is gone, which bbolt would silently make anew.
func recoverFiles(dir *datadir.Dir) error {
	if err := dir.FinishInstall(); err != nil {
		return err
	}
	if err := checkExists(dir.StorePath()); err != nil {
		return err
	}
	return checkExists(dir.VotesPath())
}

func checkExists(path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, os.ErrNotExist) || (err == nil && info.Size() == 0) {
		return &fsutil.DamageError{Path: path, Cause: "it is missing or empty"}
	}
	return nil
}

// resetFiles is for a directory in which raft has never run, so whatever an
// earlier start left of the log and the votes can go.
func resetFiles(dir *datadir.Dir, logOptions wal.Options) error {
	if err := wal.Create(dir.LogPath(), logOptions); err != nil {
		return err
	}
	return os.RemoveAll(dir.VotesPath())
}

// initialize gives new storage its first configuration. A node that joins a
// cluster has no founders, and gets its configuration from the leader.
// storeIndex is the store's applied index, which is 0 unless a backup was restored.
func (s *storage) initialize(
	config *raft.Config, founders []datadir.Founder, storeIndex uint64,
) error {
	var members raft.Configuration
	for _, f := range founders {
		server := raft.Server{ID: raft.ServerID(f.ID), Address: raft.ServerAddress(f.Addr)}
		members.Servers = append(members.Servers, server)
	}
	var err error
	switch {
	case storeIndex > 0:
		err = s.bootstrapRestored(members, storeIndex)
	case len(founders) > 0:
		err = raft.BootstrapCluster(config, s, s, s, nil, members)
	}
	if err != nil {
		return err
	}
	if err := fsutil.SyncDir(s.dir.Path); err != nil {
		return err
	}
	return failpoint.Hit("start/bootstrapped")
}

// bootstrapRestored puts the configuration into a snapshot record instead of
// the log, so that nodes which join later are sent the restored store.
func (s *storage) bootstrapRestored(members raft.Configuration, index uint64) error {
	const term = 1
	if err := s.SetUint64(currentTermKey, term); err != nil {
		return err
	}
	return s.recordSnapshot(newSnapshotMeta(index, term, members, index))
}

// checkAgainstStore fails unless the store, which has applied the log up to
// storeIndex, reaches the snapshot record, and the log continues from that record.
func (s *storage) checkAgainstStore(storeIndex uint64) error {
	covered := s.snapshotIndex()
	if storeIndex < covered {
		cause := fmt.Sprintf("it ends at index %d, and should reach %d", storeIndex, covered)
		return &fsutil.DamageError{Path: s.dir.StorePath(), Cause: cause}
	}
	first, _ := s.log.Bounds()
	if first > covered+1 {
		cause := fmt.Sprintf("entries %d to %d are missing", covered+1, first-1)
		return &fsutil.DamageError{Path: s.dir.LogPath(), Cause: cause}
	}
	return nil
}

func (s *storage) close() error {
	err := s.log.Close()
	if s.votes != nil {
		err = errors.Join(err, s.votes.Close())
	}
	return err
}

// stopOnError stops the node unless err is nil.
func (s *storage) stopOnError(err error) {
	if err != nil {
		s.fatal(err)
	}
}
