// Package watch delivers committed file changes in order, with no gap or repeat.
//
// A watcher is either current, and queues the positions of its events in the
// hub's ring of recent ones, or behind, and reads the store's history by
// itself. It falls behind when its queue fills, when the ring moves on, or
// when the node installs a snapshot. So a slow watcher costs others nothing.
package watch

import (
	"bytes"
	"maps"
	"slices"
	"sync"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

const (
	ringEvents = 1 << 14
	ringBytes  = 8 << 20
	queueLimit = 2048
	// queuePool is shared out when there are so many watchers that queueLimit would cost too much memory.
	queuePool = 4 << 20
)

// Hub connects a node's applies to its watchers.
type Hub struct {
	store *store.Store

	mu      sync.Mutex
	rev     store.Revision // published so far
	failure error          // refuses new watchers while set

	count       int // of watchers
	byPrefix    map[string]map[*Watcher]struct{}
	prefixSizes map[int]int // how many keys of byPrefix have each length
	sizes       []int       // its keys, ascending

	ring      []tree.Event
	ringStart uint64 // the position of ring[0]
	ringSize  int

	alarms alarmHeap
}

// NewHub returns a hub that stands at the store's revision.
func NewHub(st *store.Store) *Hub {
	return &Hub{
		store: st, rev: st.Position().Rev,
		byPrefix: map[string]map[*Watcher]struct{}{}, prefixSizes: map[int]int{},
	}
}

// Watch follows the changes that match glob from a revision on, or from the next
// if from is 0. It fails with ErrCompacted if from is no longer in the history.
//
// Call Poll once to begin, and again after each wake, which must not block.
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
	w := &Watcher{hub: h, glob: glob, wake: wake, next: from, behind: from <= h.rev, awake: true}
	prefix := glob.Prefix()
	if h.byPrefix[prefix] == nil {
		h.byPrefix[prefix] = map[*Watcher]struct{}{}
		h.countPrefix(len(prefix), 1)
	}
	h.byPrefix[prefix][w] = struct{}{}
	h.count++
	return w, nil
}

func (h *Hub) remove(w *Watcher) {
	prefix := w.glob.Prefix()
	group := h.byPrefix[prefix]
	if _, ok := group[w]; !ok {
		return
	}
	h.count--
	if delete(group, w); len(group) == 0 {
		delete(h.byPrefix, prefix)
		h.countPrefix(len(prefix), -1)
	}
}

func (h *Hub) countPrefix(size, delta int) {
	before := len(h.prefixSizes)
	if h.prefixSizes[size] += delta; h.prefixSizes[size] == 0 {
		delete(h.prefixSizes, size)
	}
	if len(h.prefixSizes) != before {
		h.sizes = slices.Sorted(maps.Keys(h.prefixSizes))
	}
}

// Publish announces the events that brought the store to rev. It keeps none of their bytes.
func (h *Hub) Publish(events []tree.Event, rev store.Revision) {
	h.update(func(calls []func()) []func() {
		for i := range events {
			calls = h.route(&events[i], calls)
		}
		h.trimRing()
		return h.advance(rev, calls)
	})
}

func (h *Hub) route(e *tree.Event, calls []func()) []func() {
	position, wanted := h.ringStart+uint64(len(h.ring)), false
	for _, size := range h.sizes {
		if size > len(e.Path) {
			break
		}
		for w := range h.byPrefix[e.Path[:size]] {
			if w.behind || e.Rev < w.next || !w.glob.Match(e.Path) {
				continue
			}
			if len(w.queue) == 0 {
				w.next = e.Rev
			}
			if len(w.queue) < queueLimit && len(w.queue)*h.count < queuePool {
				w.queue, wanted = append(w.queue, position), true
			} else {
				w.fallBehind()
			}
			calls = w.rouse(calls)
		}
	}
	if wanted {
		h.ring = append(h.ring, tree.Event{Rev: e.Rev, Path: e.Path, Value: bytes.Clone(e.Value), Deleted: e.Deleted})
		h.ringSize += len(e.Path) + len(e.Value)
	}
	return calls
}

func (h *Hub) trimRing() {
	for len(h.ring) > ringEvents || h.ringSize > ringBytes {
		h.ringSize -= len(h.ring[0].Path) + len(h.ring[0].Value)
		h.ring[0] = tree.Event{}
		h.ring, h.ringStart = h.ring[1:], h.ringStart+1
	}
}

// Jump announces that the store has reached rev without events, by a snapshot.
func (h *Hub) Jump(rev store.Revision) {
	h.update(func(calls []func()) []func() {
		h.each(func(w *Watcher) {
			if !w.behind && len(w.queue) == 0 {
				w.next = max(w.next, h.rev+1)
			}
			w.fallBehind()
			calls = w.rouse(calls)
		})
		return h.advance(rev, calls)
	})
}

// Fail ends every watcher and alarm with err and refuses new ones, until it is called with nil.
func (h *Hub) Fail(err error) {
	h.update(func(calls []func()) []func() {
		if h.failure = err; err == nil {
			return nil
		}
		h.each(func(w *Watcher) {
			w.err = err
			h.remove(w)
			calls = w.rouse(calls)
		})
		for len(h.alarms) > 0 {
			calls = append(calls, h.ringAlarm(err))
		}
		return calls
	})
}

// Awaited reports whether there is any watcher or alarm.
func (h *Hub) Awaited() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.count+len(h.alarms) > 0
}

// Count returns the number of open watchers.
func (h *Hub) Count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.count
}

func (h *Hub) each(visit func(*Watcher)) {
	for _, group := range h.byPrefix {
		for w := range group {
			visit(w)
		}
	}
}

// update runs change under the lock, and the calls that it collects after it.
func (h *Hub) update(change func(calls []func()) []func()) {
	h.mu.Lock()
	calls := change(nil)
	h.mu.Unlock()
	for _, call := range calls {
		call()
	}
}
