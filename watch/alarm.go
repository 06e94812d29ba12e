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
	a := &alarm{rev: rev, done: done}
	var due callbacks
	h.mu.Lock()
	heap.Push(&h.alarms, a)
	h.fireReachedAlarms(&due)
	if h.failure != nil {
		h.failAlarms(&due)
	}
	h.mu.Unlock()
	due.run()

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

func (h *Hub) fireReachedAlarms(due *callbacks) {
	for len(h.alarms) > 0 && h.alarms[0].rev <= h.rev {
		h.fireFirstAlarm(nil, due)
	}
}

// failAlarms fires every alarm with the hub's failure.
func (h *Hub) failAlarms(due *callbacks) {
	for len(h.alarms) > 0 {
		h.fireFirstAlarm(h.failure, due)
	}
}

func (h *Hub) fireFirstAlarm(err error, due *callbacks) {
	a := heap.Pop(&h.alarms).(*alarm)
	due.add(func() { a.done(err) })
}

// alarmHeap implements heap.Interface, with the lowest revision first.
type alarmHeap []*alarm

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
