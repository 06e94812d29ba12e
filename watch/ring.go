package watch

import (
	"bytes"

	"kvd/store/tree"
)

// The ring keeps at most this many events, and this many bytes of paths and values.
const (
	ringEvents = 1 << 14
	ringBytes  = 8 << 20
)

// A ring holds one copy of each recent event that some watcher wanted. Every
// event has a position, which counts up from the first and is never reused. The
// ring drops its oldest events whether or not they have been delivered: a
// watcher finds that out when it polls, and falls behind.
type ring struct {
	events []tree.Event
	start  uint64 // the position of events[0]
	bytes  int
}

// end returns the position that the next event will get.
func (r *ring) end() uint64 { return r.start + uint64(len(r.events)) }

// at returns the event at a position from start up to end. Its bytes never
// change, and stay valid after the ring has dropped it.
func (r *ring) at(position uint64) tree.Event { return r.events[position-r.start] }

// add appends a copy of e.
func (r *ring) add(e tree.Event) {
	e.Value = bytes.Clone(e.Value)
	r.events = append(r.events, e)
	r.bytes += len(e.Path) + len(e.Value)
}

// trim drops the oldest events until the ring is within its limits.
func (r *ring) trim() {
	for len(r.events) > ringEvents || r.bytes > ringBytes {
		oldest := &r.events[0]
		r.bytes -= len(oldest.Path) + len(oldest.Value)
		*oldest = tree.Event{} // lets its bytes be collected
		r.events = r.events[1:]
		r.start++
	}
}
