// Package store is an ordered multi-version map on bbolt.
//
// Every change takes the next revision. The newest version of each key is in
// the live space, or in the dead space if it was deleted. The history holds,
// under each revision, the version which that change replaced. So a current
// read never meets an old version, and a past read walks back from the newest.
//
// One writer applies batches to an in-memory layer. A checkpoint writes a full
// layer to bbolt in the background, with the log index that it reflects; the
// caller's log supplies the rest after a crash.
package store

import (
	"errors"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
)

// Revision counts changes to the store, from 1.
type Revision int64

// Index is a position in the caller's log.
type Index uint64

// ErrClosed reports use after Close.
var ErrClosed = errors.New("store is closed")

const defaultLayerBytes = 36 << 20

// Options configure a Store. All may be zero.
type Options struct {
	// LayerBytes is the size at which a layer is checkpointed. At most two exist.
	LayerBytes int
	// State returns bytes that are saved atomically with each checkpoint. It is
	// called between batches and must not use the store.
	State func() []byte
	// Now ages pinned snapshots. Without it they never expire.
	Now func() time.Time
	// Fatal is told of a disk error or of damage, and should end the process.
	// If it returns, the store panics.
	Fatal func(error)
	// Commit runs each bbolt commit, so that the caller can time it or fail it.
	Commit func(commit func() error) error
}

// Position is what a store has applied.
type Position struct {
	Applied Index
	Rev     Revision
	// Horizon is the oldest revision that can be read; changes after it can be replayed.
	Horizon Revision
	// LiveBytes counts the current keys and values.
	LiveBytes int64

	lastDelete   Revision // no view at or after it needs the dead space
	historyBytes int64    // ever written, so that sizes are differences
}

// Store is safe for one writer and many readers.
type Store struct {
	path string
	opts Options

	mu      sync.RWMutex // held by a batch and by every view
	changed *sync.Cond   // on mu: a checkpoint or a batch has ended
	db      *bolt.DB     // nil once closed
	active  *layer
	frozen  *layer   // being checkpointed, or nil
	pos     Position // as of the last whole batch
	durable Position // as of the last whole checkpoint
	state   []byte   // as found by Open or Install
	batch   *Batch   // set while a batch is open, even when it waits without mu
	broken  bool     // the last batch has not finished

	pins pinSet
	work sync.WaitGroup
}

// Open opens or creates the store at path.
func Open(path string, opts Options) (*Store, error) {
	if opts.LayerBytes == 0 {
		opts.LayerBytes = defaultLayerBytes
	}
	if opts.State == nil {
		opts.State = func() []byte { return nil }
	}
	if opts.Now == nil {
		opts.Now = func() time.Time { return time.Time{} }
	}
	if opts.Commit == nil {
		opts.Commit = func(commit func() error) error { return commit() }
	}
	s := &Store{path: path, opts: opts}
	s.changed = sync.NewCond(&s.mu)
	s.pins.open = map[*Snapshot]struct{}{}
	db, last, err := openFile(path)
	if err != nil {
		return nil, err
	}
	s.use(db, last)
	return s, nil
}

func (s *Store) use(db *bolt.DB, last saved) {
	s.db, s.active = db, &layer{}
	s.pos, s.durable, s.state = last.pos, last.pos, last.state
}

// Position returns what the store has applied.
func (s *Store) Position() Position {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.pos
}

// SavedState returns the Options.State of the file that was last opened or installed.
func (s *Store) SavedState() []byte {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.state
}

// Close checkpoints and closes the store.
func (s *Store) Close() error {
	err := s.Sync(s.Position().Applied)
	s.mu.Lock()
	s.awaitIdle()
	db := s.db
	s.db = nil
	s.mu.Unlock()
	s.work.Wait()
	return errors.Join(err, closeFile(db))
}

// awaitIdle waits, with mu held, until no batch or checkpoint is running.
func (s *Store) awaitIdle() {
	for s.batch != nil || s.frozen != nil {
		s.changed.Wait()
	}
}

func (s *Store) fatal(err error) {
	if s.opts.Fatal != nil {
		s.opts.Fatal(err)
	}
	panic(err)
}
