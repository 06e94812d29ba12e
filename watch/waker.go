package watch

import (
	"sync"

	"kvd/store"
)

// turnSteps bounds the wakes and alarms that are taken while the hub is locked once.
const turnSteps = 256

// A waitList holds watchers that are asleep and that one cause will wake. Waking them
// all takes one step: the list is handed to the waker, and newcomers start another.
type waitList struct {
	places []*place
	// wokenAt is the first revision that the watchers may have to read, or 0 until
	// the list is woken.
	wokenAt store.Revision
}

// A place is a watcher's entry in a waitList.
type place struct {
	watcher *Watcher
	list    *waitList // nil while it is in none
	index   int
}

// join puts w in the list, which it makes if there is none.
func (p *place) join(list **waitList, w *Watcher) {
	if *list == nil {
		*list = &waitList{}
	}
	l := *list
	*p = place{watcher: w, list: l, index: len(l.places)}
	l.places = append(l.places, p)
}

func (p *place) leave() {
	l := p.list
	last := len(l.places) - 1
	l.places[p.index] = l.places[last]
	l.places[p.index].index = p.index
	l.places[last] = nil
	l.places = l.places[:last]
	p.list = nil
}

// A waker holds the wakes and failed alarms that are due. Whoever makes them due
// takes one turn at them, and one goroutine takes any further turns.
type waker struct {
	start   func(func()) // runs that goroutine
	running sync.WaitGroup

	// These are guarded by hub.mu.
	lists  []*waitList // oldest first
	failed []*waiters  // whose alarms have yet to fire
	busy   bool        // the goroutine is at work
}

// wakeAll takes the list away, and has its watchers woken to read from rev on.
func (k *waker) wakeAll(list **waitList, rev store.Revision) {
	l := *list
	if l == nil || len(l.places) == 0 {
		return
	}
	*list = nil
	l.wokenAt = rev
	k.lists = append(k.lists, l)
}

func (k *waker) failAlarms(failed *waiters) {
	if len(failed.alarms) > 0 {
		k.failed = append(k.failed, failed)
	}
}

// callbacks are run after the hub is unlocked, so that they may use it.
type callbacks []func()

func (due callbacks) run() {
	for _, call := range due {
		call()
	}
}

// unlockAndWake unlocks the hub, and sees to the wakes and alarms that are due.
func (h *Hub) unlockAndWake() {
	due, more := h.takeTurn()
	if more && !h.waker.busy {
		h.waker.busy = true
		h.waker.start(h.wakeTheRest)
	}
	h.mu.Unlock()
	due.run()
}

func (h *Hub) wakeTheRest() {
	for more := true; more; {
		var due callbacks
		h.mu.Lock()
		due, more = h.takeTurn()
		h.waker.busy = more
		h.mu.Unlock()
		due.run()
	}
}

// takeTurn takes some callbacks that are due, and reports whether there may be more.
// The caller holds h.mu.
func (h *Hub) takeTurn() (due callbacks, more bool) {
	k := &h.waker
	for range turnSteps {
		switch {
		case h.waiters.alarms.reached(h.rev):
			due = append(due, h.waiters.alarms.takeFirst(nil))
		case len(k.lists) > 0 && len(k.lists[0].places) > 0:
			w := k.lists[0].places[0].watcher
			w.stopSleeping()
			if w.polled {
				due = append(due, w.wake)
			}
		case len(k.lists) > 0:
			k.lists[0] = nil
			k.lists = k.lists[1:]
		case len(k.failed) > 0 && len(k.failed[0].alarms) > 0:
			due = append(due, k.failed[0].alarms.takeFirst(k.failed[0].err))
		case len(k.failed) > 0:
			k.failed[0] = nil
			k.failed = k.failed[1:]
		default:
			return due, false
		}
	}
	return due, true
}
