// Package txn gives connections obigstore's view of the tables: keyspace and
// transaction handles, reads over pending writes, watches, locks and
// notifications. It knows no framing.
//
// Requests never block their caller. Those that must keep their order run on a
// strand: there is one for each keyspace handle, and one for each outermost
// transaction with its descendants. A transaction's state belongs to its strand.
// A request that has to wait, for a lock or for a child to end, leaves the strand
// and comes back to it, so it holds up no other.
package txn

import (
	"context"
	"errors"
	"sync"
	"time"

	"kvd/raftfsm"
	"kvd/service"
	"kvd/store"
	"kvd/store/table"
)

// ErrHandle means that the handle is unknown or has ended, perhaps while the
// request waited.
var ErrHandle = errors.New("unknown handle")

// Backend is what this package needs of a node. See package service.
type Backend interface {
	Linearize(done func(error))
	View(read func(*store.View) error) error
	Pin() *store.Snapshot

	RegisterKeyspace(name string, done func(error))
	Commit(c *table.Commit, locks *service.Locks, done func(error))
	NewLocks(keyspace string) *service.Locks
	Subscribe(keyspace string, deliver func(topics []string), gap func()) (cancel func())

	Slot() int
	Gather(ctx context.Context, topic string, question []byte) []raftfsm.Answer
	Answer(topic string, answer func(question []byte) ([]byte, error))
}

// Manager holds what the connections of one node share.
type Manager struct {
	backend  Backend
	registry registry
	hub      hub
	meter    meter
}

// NewManager returns the manager of a node, and has it answer other nodes'
// questions about its transactions.
func NewManager(backend Backend) *Manager {
	m := &Manager{backend: backend}
	m.registry.open = map[int64]*outermost{}
	m.hub.keyspaces = map[string]*audience{}
	m.meter.start = time.Now()
	backend.Answer(inquiryTopic, m.registry.answer)
	return m
}

// Call is a request that awaits its answer. Neither method may block.
type Call interface {
	// Wait announces that the request may wait without end. An error refuses it.
	Wait() error
	// Done is called once, on any goroutine. Unless the method that took the
	// call says otherwise, the result is nil.
	Done(result any, err error)
}

// Budget is charged for what outlives its request.
type Budget interface {
	Hold(bytes int) error
	Unhold(bytes int)
}

// Handles numbers the handles of a connection. It must call Close on each one
// that it removes or refuses, and on all of them before the Session is closed.
type Handles interface {
	Add(*Handle) (int64, error)
	Remove(id int64) bool
}

// ID is the number of a handle.
type ID int64

// Session is one connection.
type Session struct {
	*Manager
	budget  Budget
	handles Handles

	mu      sync.Mutex
	closed  bool
	workers sync.WaitGroup
}

// Open starts a session.
func (m *Manager) Open(budget Budget, handles Handles) *Session {
	return &Session{Manager: m, budget: budget, handles: handles}
}

// Close waits for the work in progress, and lets no more start.
func (s *Session) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.workers.Wait()
}

func (s *Session) spawn(work func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.workers.Go(work)
	}
}

// OpenKeyspace results in the ID of a fresh handle, or in nil if the keyspace
// does not exist and create is not set.
func (s *Session) OpenKeyspace(name string, create bool, call Call) {
	if err := table.CheckName(name); err != nil {
		call.Done(nil, err)
		return
	}
	s.spawn(func() {
		exists, err := s.ensureKeyspace(name, create)
		if err != nil || !exists {
			call.Done(nil, err)
			return
		}
		id, err := s.handles.Add(&Handle{space: &keyspace{Session: s, name: name}})
		if err != nil {
			call.Done(nil, err)
			return
		}
		call.Done(ID(id), nil)
	})
}

func (s *Session) ensureKeyspace(name string, create bool) (exists bool, err error) {
	if err := <-s.linearize(); err != nil {
		return false, err
	}
	err = s.backend.View(func(v *store.View) error {
		exists = table.HasKeyspace(v, name)
		return nil
	})
	if err != nil || exists || !create {
		return exists, err
	}
	registered := make(chan error, 1)
	s.backend.RegisterKeyspace(name, func(err error) { registered <- err })
	return true, <-registered
}

// linearize tells when the node has caught up with every write answered before
// the call. Requests start it as they arrive, so that pipelined ones share a round.
func (m *Manager) linearize() <-chan error {
	caughtUp := make(chan error, 1)
	m.backend.Linearize(func(err error) { caughtUp <- err })
	return caughtUp
}

// Source is what a read sees: one keyspace, perhaps under pending writes.
type Source struct {
	keyspace string
	over     *pending
	snapshot *store.Snapshot
}

// Keyspace returns the keyspace's name.
func (s Source) Keyspace() string { return s.keyspace }

// Committed leaves out the pending writes.
func (s Source) Committed() Source {
	s.over = nil
	return s
}

// View shows the same revision each time, for as long as the read that was
// given the source lasts.
func (s Source) View(read func(*store.View) error) error { return s.snapshot.View(read) }

// Read is Handle.Read for what belongs to no keyspace.
func (s *Session) Read(call Call, read func(Source) error) { s.readLatest(Source{}, call, read) }

func (s *Session) readLatest(src Source, call Call, read func(Source) error) {
	s.spawn(func() {
		if err := s.pinned(src, s.linearize(), read); err != nil {
			call.Done(nil, err)
		}
	})
}

func (m *Manager) pinned(src Source, caughtUp <-chan error, read func(Source) error) error {
	if err := <-caughtUp; err != nil {
		return err
	}
	src.snapshot = m.backend.Pin()
	defer src.snapshot.Release()
	return read(src)
}
