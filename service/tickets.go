package service

import (
	"maps"
	"slices"
	"sync"

	"kvd/store"
)

// A ticket is a lock request of this node that waits for its outcome.
type ticket struct {
	id   uint64
	done func(store.Revision, error)
	// withdraw takes an abandoned request out of the replicated state, and then forgets the ticket.
	withdraw func()
	// undo gives back what was granted after the request was abandoned.
	undo      func(store.Revision)
	abandoned bool
}

// tickets tracks what this node has at stake in the replicated lock tables.
type tickets struct {
	mu      sync.Mutex
	last    uint64
	waiting map[uint64]*ticket
	txns    int // that may hold locks
}

// init keeps ids apart from those of earlier boots, whose outcomes a restart replays.
func (ts *tickets) init(boot uint64) { ts.last, ts.waiting = boot<<40, map[uint64]*ticket{} }

func (ts *tickets) add(t *ticket) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.last++
	t.id, ts.waiting[ts.last] = ts.last, t
}

func (ts *tickets) beginTxn() uint64 {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.last++
	ts.txns++
	return ts.last
}

func (ts *tickets) endTxn() {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.txns--
}

// busy tells whether the leader could find something of this node's to evict.
func (ts *tickets) busy() bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return len(ts.waiting) > 0 || ts.txns > 0
}

func (ts *tickets) forget(id uint64) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	delete(ts.waiting, id)
}

func (ts *tickets) settle(id uint64, rev store.Revision, err error) {
	ts.mu.Lock()
	t := ts.waiting[id]
	delete(ts.waiting, id)
	ts.mu.Unlock()
	switch {
	case t == nil:
	case !t.abandoned:
		t.done(rev, err)
	case err == nil && t.undo != nil:
		t.undo(rev)
	}
}

// abandon gives up a ticket that is still waiting, and tells its owner unless err is nil.
func (ts *tickets) abandon(t *ticket, err error) {
	ts.mu.Lock()
	waiting := ts.waiting[t.id] != nil && !t.abandoned
	if waiting {
		t.abandoned = true
	}
	ts.mu.Unlock()
	if !waiting {
		return
	}
	t.withdraw()
	if err != nil {
		t.done(0, err)
	}
}

// abandonTickets ends every wait whose outcome this node may have missed.
func (s *Service) abandonTickets(err error) {
	s.tickets.mu.Lock()
	all := slices.Collect(maps.Values(s.tickets.waiting))
	s.tickets.mu.Unlock()
	for _, t := range all {
		s.tickets.abandon(t, err)
	}
}

func (ts *tickets) isWaiting(t *ticket) bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return ts.waiting[t.id] != nil && !t.abandoned
}
