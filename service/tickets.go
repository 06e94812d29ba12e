package service

import (
	"maps"
	"slices"
	"sync"

	"kvd/store"
)

// A ticket is a lock request of this node that waits for its outcome. The outcome
// is not the result of the request's own command: it comes with whichever later
// command frees the lock, from any node, and names the ticket by its id.
type ticket struct {
	id   uint64
	done func(store.Revision, error)
	// withdraw takes an abandoned request out of the replicated state, and then
	// forgets the ticket.
	withdraw func()
	// undo gives back a lock that was granted between the abandoning and the
	// withdrawal. It may be nil.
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

// init puts the boot number in the high bits of every id. A restart replays the
// outcomes of earlier boots, and those must match no new ticket.
func (ts *tickets) init(boot uint64) {
	ts.last = boot << 40
	ts.waiting = map[uint64]*ticket{}
}

// add gives t its id.
func (ts *tickets) add(t *ticket) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.last++
	t.id = ts.last
	ts.waiting[t.id] = t
}

// beginTxn returns the id of a new transaction, which counts as busy until endTxn.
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

// busy reports whether this node may hold a lock or a place in a queue.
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

// resolve passes an outcome from the state machine to its ticket.
func (ts *tickets) resolve(id uint64, rev store.Revision, err error) {
	ts.mu.Lock()
	t := ts.waiting[id]
	delete(ts.waiting, id)
	ts.mu.Unlock()
	switch {
	case t == nil: // it was withdrawn, or belongs to an earlier boot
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

// abandonAll ends every wait, when this node may have missed their outcomes.
func (ts *tickets) abandonAll(err error) {
	ts.mu.Lock()
	all := slices.Collect(maps.Values(ts.waiting))
	ts.mu.Unlock()
	for _, t := range all {
		ts.abandon(t, err)
	}
}

func (ts *tickets) isWaiting(t *ticket) bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return ts.waiting[t.id] != nil && !t.abandoned
}
