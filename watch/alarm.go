package watch

import (
	"container/heap"

	"kvd/store"
)

// An alarm waits for the store to reach a revision.
type alarm struct {
	rev   store.Revision
	done  func(error)
	index int // in the heap, or -1
}

// AtRevision calls done, which must not block, once the store has reached rev
// or the hub has failed. After cancel it is called only if that was under way.
func (h *Hub) AtRevision(rev store.Revision, done func(error)) (cancel func()) {
	a := &alarm{rev: rev, done: done}
	h.update(func(calls []func()) []func() {
		heap.Push(&h.alarms, a)
		calls = h.advance(h.rev, calls)
		if h.failure != nil && len(h.alarms) > 0 {
			calls = append(calls, h.ringAlarm(h.failure))
		}
		return calls
	})
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if a.index >= 0 {
			heap.Remove(&h.alarms, a.index)
		}
	}
}

// NearestAlarm returns how many revisions away the first alarm is, if there is one.
func (h *Hub) NearestAlarm() (store.Revision, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.alarms) == 0 {
		return 0, false
	}
	return h.alarms[0].rev - h.rev, true
}

func (h *Hub) advance(rev store.Revision, calls []func()) []func() {
	h.rev = rev
	for len(h.alarms) > 0 && h.alarms[0].rev <= rev {
		calls = append(calls, h.ringAlarm(nil))
	}
	return calls
}

func (h *Hub) ringAlarm(err error) func() {
	a := heap.Pop(&h.alarms).(*alarm)
	return func() { a.done(err) }
}

type alarmHeap []*alarm

func (h alarmHeap) Len() int           { return len(h) }
func (h alarmHeap) Less(i, j int) bool { return h[i].rev < h[j].rev }

func (h alarmHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *alarmHeap) Push(x any) {
	a := x.(*alarm)
	a.index = len(*h)
	*h = append(*h, a)
}

func (h *alarmHeap) Pop() any {
	last := len(*h) - 1
	a := (*h)[last]
	(*h)[last], *h, a.index = nil, (*h)[:last], -1
	return a
}
