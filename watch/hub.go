package watch

import (
	"sync"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// A watcher's queue holds at most queueLimit events, and at most an equal share
// of queuePool, which is less once there are thousands of watchers.
const (
	queueLimit = 2048
	queuePool  = 4 << 20
)

// Hub connects a node's applies to its watchers. It is safe for concurrent use.
type Hub struct {
	store *store.Store

	mu       sync.Mutex
	rev      store.Revision // published so far; the store may be ahead
	failure  error          // refuses new watchers while set
	watchers watcherIndex
	ring     ring
	alarms   alarmHeap
}

// callbacks collects the wakes and alarms that become due while the hub is
// locked. They are run after it is unlocked, so that they may use the hub.
type callbacks []func()

func (due *callbacks) add(call func()) { *due = append(*due, call) }

func (due callbacks) run() {
	for _, call := range due {
		call()
	}
}

// NewHub returns a hub that stands at the store's revision.
func NewHub(st *store.Store) *Hub {
	return &Hub{store: st, rev: st.Position().Rev, watchers: newWatcherIndex()}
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
	w := &Watcher{hub: h, glob: glob, wake: wake, next: from, behind: from <= h.rev, pollDue: true}
	h.watchers.add(w)
	return w, nil
}

// Publish announces the events that brought the store to rev. It copies the
// values that it keeps.
func (h *Hub) Publish(events []tree.Event, rev store.Revision) {
	var due callbacks
	h.mu.Lock()
	for i := range events {
		h.route(&events[i], &due)
	}
	h.ring.trim()
	h.rev = rev
	h.fireReachedAlarms(&due)
	h.mu.Unlock()
	due.run()
}

// route queues e for each current watcher that wants it.
func (h *Hub) route(e *tree.Event, due *callbacks) {
	position := h.ring.end()
	queued := false
	h.watchers.eachCandidate(e.Path, func(w *Watcher) {
		if w.behind || e.Rev < w.next || !w.glob.Match(e.Path) {
			return
		}
		if len(w.queue) == 0 {
			w.next = e.Rev // nothing before e matched
		}
		if len(w.queue) < queueLimit && len(w.queue)*h.watchers.count < queuePool {
			w.queue = append(w.queue, position)
			queued = true
		} else {
			w.fallBehind()
		}
		w.requestPoll(due)
	})
	if queued {
		h.ring.add(*e)
	}
}

// SnapshotInstalled announces that a snapshot has brought the store to rev. There
// are no events for that, so every watcher has to read the history.
func (h *Hub) SnapshotInstalled(rev store.Revision) {
	var due callbacks
	h.mu.Lock()
	h.watchers.each(func(w *Watcher) {
		if !w.behind && len(w.queue) == 0 {
			w.next = max(w.next, h.rev+1) // it has had all that was published
		}
		w.fallBehind()
		w.requestPoll(&due)
	})
	h.rev = rev
	h.fireReachedAlarms(&due)
	h.mu.Unlock()
	due.run()
}

// Fail ends every watcher and alarm with err, and refuses new ones until it is called with nil.
func (h *Hub) Fail(err error) {
	var due callbacks
	h.mu.Lock()
	h.failure = err
	if err != nil {
		h.watchers.each(func(w *Watcher) {
			w.err = err
			h.watchers.remove(w)
			w.requestPoll(&due)
		})
		h.failAlarms(&due)
	}
	h.mu.Unlock()
	due.run()
}

// HasWaiters reports whether there is any watcher or alarm.
func (h *Hub) HasWaiters() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.watchers.count > 0 || len(h.alarms) > 0
}

// Count returns the number of open watchers.
func (h *Hub) Count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.watchers.count
}
