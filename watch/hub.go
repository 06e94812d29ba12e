package watch

import (
	"sync"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// Hub connects a node's applies to its watchers. It is safe for concurrent use.
type Hub struct {
	store *store.Store

	mu      sync.Mutex
	rev     store.Revision // published so far; the store may be ahead
	failure error          // refuses new watchers and alarms while set
	waiters *waiters
	ring    ring
	waker   waker
}

// waiters holds the watchers and alarms that have come since the hub last failed.
// That lets Fail end them all in one step.
type waiters struct {
	index    index
	watchers int // how many the index holds
	// routedFrom is the revision from which every event has been offered to the groups.
	routedFrom store.Revision
	asleep     *waitList // every watcher that is asleep; nil stands for none
	alarms     alarmHeap
	err        error // set by Fail
}

// NewHub returns a hub that stands at the store's revision. Close stops it.
func NewHub(st *store.Store) *Hub {
	h := &Hub{store: st, rev: st.Position().Rev, waiters: &waiters{}}
	h.waker.start = h.waker.running.Go
	return h
}

// Watch follows the changes that match glob, starting at the revision from, or
// at the next one if from is 0. It fails with ErrCompacted if from is no longer
// in the history.
//
// Call Poll once to begin, and again after each call of wake, which must not block.
func (h *Hub) Watch(glob *tree.Glob, from store.Revision, wake func()) (*Watcher, error) {
	if from != 0 && from <= h.store.Position().Horizon {
		return nil, kverr.ErrCompacted
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failure != nil {
		return nil, h.failure
	}
	if from == 0 {
		from = h.rev + 1
	}
	g := h.waiters.index.find(glob)
	if g == nil {
		g = &group{glob: glob, queuedFrom: h.rev + 1}
		h.waiters.index.add(g)
	}
	g.watchers++
	h.waiters.watchers++
	w := &Watcher{hub: h, waiters: h.waiters, group: g, wake: wake, next: from}
	if from > h.rev {
		w.sleep() // so that next keeps up, however late the first Poll comes
	}
	return w, nil
}

// Publish announces the events that brought the store to rev. It copies the
// values that it keeps.
func (h *Hub) Publish(events []tree.Event, rev store.Revision) {
	h.mu.Lock()
	defer h.unlockAndWake()
	h.route(events, rev)
	h.ring.trim()
	h.rev = rev
}

// SnapshotInstalled announces that a snapshot has brought the store to rev. There
// are no events for that, so every watcher has to read the history.
func (h *Hub) SnapshotInstalled(rev store.Revision) {
	h.mu.Lock()
	defer h.unlockAndWake()
	h.leaveToHistory(h.rev+1, rev)
	h.rev = rev
}

// leaveToHistory has every watcher read the revisions from first to last by itself.
func (h *Hub) leaveToHistory(first, last store.Revision) {
	h.waiters.routedFrom = last + 1
	h.waker.wakeAll(&h.waiters.asleep, first)
}

// Fail ends every watcher and alarm with err, and refuses new ones until it is called with nil.
func (h *Hub) Fail(err error) {
	h.mu.Lock()
	defer h.unlockAndWake()
	h.failure = err
	if err == nil {
		return
	}
	failed := h.waiters
	failed.err = err
	h.waker.wakeAll(&failed.asleep, h.rev+1)
	h.waker.failAlarms(failed)
	h.waiters = &waiters{}
}

// Close is a last Fail, which returns once every watcher and alarm has been told.
func (h *Hub) Close(err error) {
	h.Fail(err)
	h.waker.running.Wait()
}

// HasWaiters reports whether there is any watcher or alarm.
func (h *Hub) HasWaiters() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.waiters.watchers > 0 || len(h.waiters.alarms) > 0
}

// Count returns the number of open watchers.
func (h *Hub) Count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.waiters.watchers
}
