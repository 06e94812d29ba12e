// Package txn gives connections obigstore's view of the tables: keyspace and
// transaction handles, reads over pending writes, watches, locks and
// notifications. It knows no framing.
//
// Requests never block their caller. Those that must keep their order run on a
// serial queue: there is one for each keyspace handle, and one for each outermost
// transaction with its descendants. Only functions on that queue change a
// transaction's state. A request that has to wait, for a lock or for a child to
// end, returns from the queue and is continued on it later, so that the requests
// behind it can run meanwhile.
//
// The package is a part of the kvd server and no supported API.
package txn

import (
	"container/list"
	"errors"
	"sync"
	"time"

	"kvd/service"
	"kvd/store"
	"kvd/store/table"
)

// ErrHandle means that the handle is unknown or has ended, perhaps while the
// request waited.
var ErrHandle = errors.New("unknown handle")

// Manager holds what the connections of one node share.
type Manager struct {
	registry registry
	hub      hub
	meter    meter
}

// NewManager returns the manager of a node, and has it answer other nodes'
// questions about its transactions.
func NewManager(svc *service.Service) *Manager {
	m := &Manager{}
	m.registry.slot = svc.Slot
	m.registry.open = map[int64]*outermost{}
	m.hub.keyspaces = map[string]*subscribers{}
	m.meter.start = time.Now()
	svc.HandleInquiry(inquiryTopic, m.registry.answer)
	return m
}

// Call is a request that awaits its answer. None of its methods may block.
type Call interface {
	// Reader returns what the request was admitted with. A request that also needs
	// the right to write is given a service.Writer as an argument.
	Reader() service.Reader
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

	// released has the keyspace handles that have left the table, but are kept for
	// earlier requests, oldest first. hub.mu guards it.
	released list.List // of *keyspace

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
	s.hub.closeReleased(s)
}

func (s *Session) isClosed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closed
}

func (s *Session) spawn(work func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.workers.Go(work)
	}
}

// OpenKeyspace results in the ID of a fresh handle. A keyspace that does not exist
// is created through creator. If that is nil, so is the result.
func (s *Session) OpenKeyspace(name string, creator *service.Writer, call Call) {
	if err := table.CheckName(name); err != nil {
		call.Done(nil, err)
		return
	}
	s.spawn(func() {
		exists, err := ensureKeyspace(call.Reader(), name, creator)
		if err != nil || !exists {
			call.Done(nil, err)
			return
		}
		k := &keyspace{Session: s, name: name}
		if err := s.budget.Hold(k.cost()); err != nil {
			call.Done(nil, err)
			return
		}
		id, err := s.handles.Add(&Handle{space: k})
		if err != nil {
			call.Done(nil, err)
			return
		}
		call.Done(ID(id), nil)
	})
}

func ensureKeyspace(reader service.Reader, name string, creator *service.Writer) (exists bool, err error) {
	state, err := startRound(reader).wait()
	if err != nil {
		return false, err
	}
	err = state.View(func(v *store.View) error {
		exists = table.HasKeyspace(v, name)
		return nil
	})
	if err != nil || exists || creator == nil {
		return exists, err
	}
	return true, await(func(done func(error)) { creator.RegisterKeyspace(name, done) })
}

// round is a request's wait for the node to have every write that was answered before
// the request arrived. A request starts its round on arrival, and waits for it only
// in its turn, so that pipelined requests share one exchange with the quorum.
type round struct {
	state service.State
	ended chan error
}

func startRound(reader service.Reader) *round {
	r := &round{ended: make(chan error, 1)}
	reader.Latest(func(state service.State, err error) {
		r.state = state
		r.ended <- err
	})
	return r
}

// wait may be called once.
func (r *round) wait() (service.State, error) {
	err := <-r.ended
	return r.state, err
}

// pin waits, and returns a snapshot for the caller to release.
func (r *round) pin() (*store.Snapshot, error) {
	state, err := r.wait()
	if err != nil {
		return nil, err
	}
	return state.Pin()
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
		if err := readPinned(src, startRound(call.Reader()), read); err != nil {
			call.Done(nil, err)
		}
	})
}

func readPinned(src Source, r *round, read func(Source) error) error {
	snapshot, err := r.pin()
	if err != nil {
		return err
	}
	defer snapshot.Release()
	src.snapshot = snapshot
	return read(src)
}
