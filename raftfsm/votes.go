package raftfsm

import (
	"bytes"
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

// The keys under which raft keeps its term and its vote.
var (
	currentTermKey = []byte("CurrentTerm")
	voteTermKey    = []byte("LastVoteTerm")
	voteKey        = []byte("LastVoteCand")
)

// errNotFound is what Get returns for a missing key. Raft recognizes it by the text.
var errNotFound = raftboltdb.ErrKeyNotFound

// voteFile is the open votes file.
type voteFile = raftboltdb.BoltStore

// openVotes opens and verifies the votes file. Every failure that does not come
// from the operating system is reported as damage.
func (s *storage) openVotes() (err error) {
	path := s.dir.VotesPath()
	// bbolt meets most damage with a panic, or with a fault in its memory map.
	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer func() {
		if cause := recover(); cause != nil {
			s.votes = nil // closing it could block on a transaction that the panic left open
			err = &fsutil.DamageError{Path: path, Cause: cause}
		}
	}()
	err = s.loadVotes(path)
	var pathErr *os.PathError
	if err != nil && !errors.As(err, &pathErr) {
		return &fsutil.DamageError{Path: path, Cause: err}
	}
	return err
}

func (s *storage) loadVotes(path string) error {
	options := raftboltdb.Options{Path: path, BoltOptions: &bolt.Options{Timeout: time.Second}}
	votes, err := raftboltdb.New(options)
	if err != nil {
		return err
	}
	s.votes = votes
	for _, key := range [][]byte{currentTermKey, voteTermKey, voteKey} {
		_, err := s.Get(key)
		if err != nil && !errors.Is(err, raftboltdb.ErrKeyNotFound) {
			return err
		}
	}
	return s.loadSnapshotRecord()
}

func (s *storage) Set(key, value []byte) error {
	sealed := codec.Seal(bytes.Clone(value), 0)
	err := s.writeVotes(func() error { return s.votes.Set(key, sealed) })
	if err != nil {
		s.fatal(fmt.Errorf("cannot write %s: %w", s.dir.VotesPath(), err))
	}
	return nil
}

func (s *storage) Get(key []byte) ([]byte, error) {
	sealed, err := s.votes.Get(key)
	if err != nil {
		return nil, err // not wrapped, since raft recognizes a missing key by the text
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
