package store

import (
	"errors"
	"math"
	"sync"
	"time"
)

// Revision counts changes to the store, from 1.
type Revision int64

// Index is a position in the caller's log.
type Index uint64

// ErrClosed reports use after Close.
var ErrClosed = errors.New("store is closed")

// DefaultLayerBytes is the default of Options.LayerBytes.
const DefaultLayerBytes = 36 << 20

// Options configure a Store. All may be zero.
type Options struct {
	// LayerBytes is the size at which a layer is checkpointed. At most two layers exist.
	LayerBytes int
	// State returns bytes that are saved atomically with each checkpoint. It is
	// called between batches and must not use the store.
	State func() []byte
	// Now is the clock by which snapshots expire and views are timed. Without it
	// no snapshot expires, and no view is slow.
	Now func() time.Time
	// Slow is told of each slow view, on its goroutine, once it has ended.
	Slow func(SlowView)
	// PinnedBytes bounds the history that snapshots keep beyond the horizon. A checkpoint
	// ends the oldest of them until the rest is within it. Zero means no bound.
	PinnedBytes int64
	// Fatal is told of a disk error or of damage, and should end the process.
	// If it returns, the store panics.
	Fatal func(error)
	// Commit runs each bbolt commit, so that the caller can time it or fail it.
	Commit func(commit func() error) error
	// OnCheckpoint is called before a layer is written, and its result after that. They
	// run in the background, without the store's lock.
	OnCheckpoint func() (ended func())
	// ShortOfRoom is asked after each commit whether the room of the file's free
	// pages should go back to the file system. It may call Usage.
	ShortOfRoom func() bool
}

func (o Options) withDefaults() Options {
	if o.LayerBytes == 0 {
		o.LayerBytes = DefaultLayerBytes
	}
	if o.State == nil {
		o.State = func() []byte { return nil }
	}
	if o.Now == nil {
		o.Now = func() time.Time { return time.Time{} }
	}
	if o.Slow == nil {
		o.Slow = func(SlowView) {}
	}
	if o.PinnedBytes == 0 {
		o.PinnedBytes = math.MaxInt64
	}
	if o.ShortOfRoom == nil {
		o.ShortOfRoom = func() bool { return false }
	}
	if o.OnCheckpoint == nil {
		o.OnCheckpoint = func() func() { return func() {} }
	}
	if o.Commit == nil {
		o.Commit = commitDirectly
	}
	return o
}

func commitDirectly(commit func() error) error { return commit() }

// Position says how far a store has got.
type Position struct {
	// Applied is the last log entry that the store reflects.
	Applied Index
	// Rev is the revision of the newest change.
	Rev Revision
	// Horizon is the oldest revision that can be read. The changes after it can be replayed.
	Horizon Revision
	// LiveBytes is the size of the current keys and values.
	LiveBytes int64

	// lastDelete is the revision of the newest deletion. A view at or after it
	// has no need of the dead space.
	lastDelete Revision
	// historyBytes counts all the history that was ever written. The size of a
	// stretch of history is the difference between two such counts.
	historyBytes int64
}

// Store is safe for one writer and many readers.
type Store struct {
	path string
	opts Options

	mu        sync.RWMutex // held by a batch, and shared by the views
	changed   *sync.Cond   // on mu; signals the end of a checkpoint, a batch or an Install
	storeFile              // its db is nil once the store is closed
	active    *layer       // takes the writes
	frozen    *layer       // being written to the file, or nil
	pos       Position     // as of the last complete batch
	deferred  deferred     // likewise
	durable   Position     // as of the last complete checkpoint
	state     []byte       // as found by Open or Install
	batch     *Batch       // set while a batch is open, even when it waits without mu
	// incomplete is set from the start of a batch until it succeeds. If it is
	// set while no batch is open, the last one failed, and the active layer holds
	// a part of it that must never be saved.
	incomplete bool

	// cloning lets one view at a time clone the active layer, which marks the original.
	cloning sync.Mutex

	// Only the goroutine that writes a layer uses these two.
	cannotPunch    bool // the file system has refused to punch a hole
	lastCommitTook time.Duration

	pins       pinSet
	exports    exportSet
	background sync.WaitGroup
}

// Open opens or creates the store at path.
func Open(path string, opts Options) (*Store, error) {
	f, last, err := openStoreFile(path)
	if err != nil {
		return nil, err
	}
	s := &Store{path: path, opts: opts.withDefaults()}
	s.changed = sync.NewCond(&s.mu)
	s.pins.open = map[*Snapshot]struct{}{}
	s.exports.open = map[*Export]struct{}{}
	s.useFile(f, last)
	return s, nil
}

// useFile makes f, whose last checkpoint is last, the whole content of the store.
func (s *Store) useFile(f storeFile, last checkpoint) {
	s.storeFile = f
	s.active = newLayer()
	s.pos = last.pos
	s.deferred = *f.saved
	*f.saved = deferred{} // or its overlays would stay in memory
	s.durable = last.pos
	s.state = last.state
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

// Close checkpoints and closes the store, and ends its exports. It closes the
// file even if it cannot checkpoint.
func (s *Store) Close() error {
	syncErr := s.Sync(s.Position().Applied)

	s.mu.Lock()
	s.awaitIdle()
	f := s.storeFile
	s.db = nil
	s.mu.Unlock()

	if f.db == nil {
		return ErrClosed
	}
	s.EndExports(ErrClosed)
	s.background.Wait()
	closeErr := f.close(s.path)
	return errors.Join(syncErr, closeErr)
}

// awaitIdle waits, with mu held, until no batch or checkpoint is running.
func (s *Store) awaitIdle() {
	for s.batch != nil || s.frozen != nil {
		s.changed.Wait()
	}
}

// fatal reports an error after which the store cannot go on. It does not return.
func (s *Store) fatal(err error) {
	if s.opts.Fatal != nil {
		s.opts.Fatal(err)
	}
	panic(err)
}
