package raftfsm

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	bolt "go.etcd.io/bbolt"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
)

// The votes file is raft's stable store. Each value gets a checksum, which
// bbolt lacks: a node that misremembers its term or vote could vote twice.

// Raft's keys.
var (
	currentTermKey = []byte("CurrentTerm")
	voteTermKey    = []byte("LastVoteTerm")
	voteKey        = []byte("LastVoteCand")
)

func (s *storage) openVotes() (err error) {
	path := s.node.dir.VotesPath()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil { // how bbolt reports most damage
			s.votes, err = nil, &fsutil.DamageError{Path: path, Cause: cause}
		}
	}()
	s.votes, err = raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bolt.Options{Timeout: time.Second}})
	if err == nil {
		err = cmp.Or(s.verifyVotes(), s.loadSnapshotMeta())
	}
	if pathErr := (*os.PathError)(nil); err != nil && !errors.As(err, &pathErr) {
		err = &fsutil.DamageError{Path: path, Cause: err}
	}
	return err
}

func (s *storage) verifyVotes() error {
	for _, key := range [][]byte{currentTermKey, voteTermKey, voteKey} {
		if _, err := s.Get(key); err != nil && !errors.Is(err, raftboltdb.ErrKeyNotFound) {
			return err
		}
	}
	return nil
}

func (s *storage) Set(key, value []byte) error {
	sealed := codec.Seal(bytes.Clone(value), 0)
	if err := s.node.disk.votes.run("votes", func() error { return s.votes.Set(key, sealed) }); err != nil {
		s.node.fatal(fmt.Errorf("cannot write %s: %w", s.node.dir.VotesPath(), err))
	}
	return nil
}

func (s *storage) Get(key []byte) ([]byte, error) {
	sealed, err := s.votes.Get(key)
	if err != nil {
		return nil, err // raft knows a missing key by the exact text
	}
	value, ok := codec.Unseal(sealed)
	if !ok {
		return nil, fmt.Errorf("bad checksum in %s", key)
	}
	return value, nil
}

func (s *storage) SetUint64(key []byte, value uint64) error {
	return s.Set(key, binary.BigEndian.AppendUint64(nil, value))
}

func (s *storage) GetUint64(key []byte) (uint64, error) {
	value, err := s.Get(key)
	if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), nil
}
