package raftfsm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime/debug"
	"sync"
	"time"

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
var errNotFound = errors.New("not found")

// votesBucket is where raft-boltdb keeps a stable store. The first release uses that library.
var votesBucket = []byte("conf")

// voteFile is the open votes file.
//
// Raft stores a term and a vote with three calls. As a bbolt commit each, that is six
// syncs on the candidate and six on the voter, which a slow disk cannot fit into an
// election. So the two terms are only noted, and are written with the next value.
//
// A term must be durable before this node acts on it in a way that others rely on:
// by its vote, which is that next value, or by taking entries, for which there is
// syncTerm. A candidate may ask for votes earlier, as it counts its own only once stored.
type voteFile struct {
	db *bolt.DB

	writing sync.Mutex // held during a commit; taken before mu
	mu      sync.Mutex
	pending map[string][]byte // sealed values that are not durable yet
}

// Close writes what is pending, and closes the file.
func (f *voteFile) Close() error {
	writeErr := f.commit(func(write func() error) error { return write() })
	return errors.Join(writeErr, f.db.Close())
}

// get returns a copy of a sealed value, or nil.
func (f *voteFile) get(key []byte) (sealed []byte, err error) {
	f.mu.Lock()
	sealed = bytes.Clone(f.pending[string(key)])
	f.mu.Unlock()
	if sealed != nil {
		return sealed, nil
	}
	err = f.db.View(func(tx *bolt.Tx) error {
		if bucket := tx.Bucket(votesBucket); bucket != nil {
			sealed = bytes.Clone(bucket.Get(key))
		}
		return nil
	})
	return sealed, err
}

func (f *voteFile) note(key, sealed []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pending[string(key)] = sealed
}

func (f *voteFile) hasPendingTerm() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pending[string(currentTermKey)] != nil
}

// commit returns once all that was noted before the call is durable.
func (f *voteFile) commit(run diskWriter) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	f.mu.Lock()
	values := maps.Clone(f.pending)
	f.mu.Unlock()
	if len(values) == 0 {
		return nil
	}
	err := run(func() error {
		return f.db.Update(func(tx *bolt.Tx) error { return putAll(tx, values) })
	})
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.pending, func(key string, sealed []byte) bool {
		return bytes.Equal(sealed, values[key])
	})
	return nil
}

func putAll(tx *bolt.Tx, values map[string][]byte) error {
	bucket, err := tx.CreateBucketIfNotExists(votesBucket)
	if err != nil {
		return err
	}
	for key, sealed := range values {
		if err := bucket.Put([]byte(key), sealed); err != nil {
			return err
		}
	}
	return nil
}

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
