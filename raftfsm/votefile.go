package raftfsm

import (
	"bytes"
	"errors"
	"maps"
	"sync"

	"kvd/raftfsm/datadir"

	bolt "go.etcd.io/bbolt"
)

var votesBucket = []byte(datadir.VotesBucket)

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
