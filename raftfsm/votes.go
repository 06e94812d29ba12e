package raftfsm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
	"kvd/raftfsm/datadir"
)

// The votes file is raft's stable store. Each value gets a checksum, which
// bbolt lacks: a node that misremembers its term or vote could vote twice.

// The keys under which raft keeps its term and its vote.
var (
	currentTermKey = []byte(datadir.CurrentTermKey)
	voteTermKey    = []byte("LastVoteTerm")
	voteKey        = []byte("LastVoteCand")
)

// errNotFound is what Get returns for a missing key. Raft recognizes it by the text.
var errNotFound = errors.New("not found")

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
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return err
	}
	s.votes = &voteFile{db: db, pending: map[string][]byte{}}
	for _, key := range [][]byte{currentTermKey, voteTermKey, voteKey} {
		_, err := s.Get(key)
		if err != nil && !errors.Is(err, errNotFound) {
			return err
		}
	}
	return s.loadSnapshotRecord()
}

// Set makes the value durable, unless it is a term. See voteFile.
func (s *storage) Set(key, value []byte) error {
	stored, err := s.Get(key)
	isTerm := bytes.Equal(key, currentTermKey) || bytes.Equal(key, voteTermKey)
	if isTerm && err == nil && bytes.Equal(stored, value) {
		return nil // raft sets the term that it has read at every start
	}
	s.votes.note(key, codec.Seal(bytes.Clone(value), 0))
	if !isTerm {
		s.commitVotes()
	}
	return nil
}

// syncTerm returns once the term that raft last set is durable.
func (s *storage) syncTerm() {
	if s.votes.hasPendingTerm() {
		s.commitVotes()
	}
}

// awaitTermAndSync is awaitSync for a follower, which may acknowledge entries that
// it holds already in a term that it has not stored yet.
func (s *storage) awaitTermAndSync(index uint64) error {
	s.syncTerm()
	return s.awaitSync(index)
}

func (s *storage) commitVotes() {
	if err := s.votes.commit(s.writeVotes); err != nil {
		s.fatal(fmt.Errorf("cannot write %s: %w", s.dir.VotesPath(), err))
	}
}

func (s *storage) Get(key []byte) ([]byte, error) {
	sealed, err := s.votes.get(key)
	if err != nil {
		return nil, err
	}
	if sealed == nil {
		return nil, errNotFound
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
