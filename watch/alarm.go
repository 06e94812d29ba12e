package watch

import (
	"container/heap"

	"kvd/store"
)

// An alarm waits for the store to reach a revision.
type alarm struct {
	rev   store.Revision
	done  func(error)
	index int // in the heap, or -1 once it has left
}

// AtRevision calls done with nil once the store has reached rev, or with the
// hub's failure if that comes first. done must not block, and may be called
// before AtRevision returns. After cancel, done is called only if the alarm had
// already fired.
func (h *Hub) AtRevision(rev store.Revision, done func(error)) (cancel func()) {
	h.mu.Lock()
	if rev <= h.rev {
		h.mu.Unlock()
		done(nil)
		return func() {}
	}
	if failure := h.failure; failure != nil {
		h.mu.Unlock()
		done(failure)
		return func() {}
	}
	a := &alarm{rev: rev, done: done}
	alarms := &h.waiters.alarms
	heap.Push(alarms, a)
	h.mu.Unlock()

	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if a.index >= 0 {
			heap.Remove(alarms, a.index)
		}
	}
}

// NearestAlarm returns how many revisions away the first alarm is, if there is one
// and it is not about to fire.
func (h *Hub) NearestAlarm() (store.Revision, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	alarms := h.waiters.alarms
	if len(alarms) == 0 || alarms.reached(h.rev) {
		return 0, false
	}
	return alarms[0].rev - h.rev, true
}

// alarmHeap implements heap.Interface, with the lowest revision first.
type alarmHeap []*alarm

// reached reports whether any alarm waits for rev or an earlier one.
func (h alarmHeap) reached(rev store.Revision) bool { return len(h) > 0 && h[0].rev <= rev }

// takeFirst removes the first alarm, and returns the call that fires it with err.
func (h *alarmHeap) takeFirst(err error) func() {
	a := heap.Pop(h).(*alarm)
	return func() { a.done(err) }
}

func (h alarmHeap) Len() int           { return len(h) }
func (h alarmHeap) Less(i, j int) bool { return h[i].rev < h[j].rev }

func (h alarmHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index = i
	h[j].index = j
}

func (h *alarmHeap) Push(x any) {
	a := x.(*alarm)
	a.index = len(*h)
	*h = append(*h, a)
}

func (h *alarmHeap) Pop() any {
	last := len(*h) - 1
	a := (*h)[last]
	a.index = -1
	(*h)[last] = nil
	*h = (*h)[:last]
	return a
}
