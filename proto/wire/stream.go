package wire

import (
	"sync/atomic"
)

// Stream returns a function that has step run on the writer. It never blocks, and
// calls made before step starts count as one. A step appends until out.Full and
// reports whether it has more, in which case it runs again after the
// connection's other output. The stream lasts until the request ends.
func (r *Request) Stream(step func(out *Out) (more bool)) (wake func()) {
	var queued atomic.Bool
	again := false // the writer is repeating a step that found no room
	produce := func(out *Out) {
		if !again {
			queued.Store(false)
		}
		more := step(out)
		if again = out.wanted > 0; more && !again {
			wake()
		}
	}
	wake = func() {
		if !queued.Swap(true) {
			r.Post(produce)
		}
	}
	return wake
}
