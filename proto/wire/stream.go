package wire

import (
	"sync/atomic"
)

// Stream returns a function that has step run on the writer. It never blocks, and
// calls made before step starts count as one. A step appends until out.Full and
// reports whether it has more, in which case it runs again after the
// connection's other output. The stream lasts until the request ends.
func (r *Request) Stream(step func(out *Out) (more bool)) (wake func()) {
	// queued is true while produce is in the writer's queue, and keeps it from being
	// there twice. produce clears the flag before it calls step, not after. A wake
	// that comes during step then queues another run, so that a change which step
	// has just missed is not lost.
	//
	// A step that finds no Room is a special case, because the writer repeats
	// produce by itself, without going through the queue. The repeat must leave
	// queued alone, since the flag may by then stand for a run that a wake has
	// queued. The failed step need not wake the stream either: its repeat will
	// report whether there is more.
	var queued atomic.Bool
	repeating := false // only the writer touches it
	produce := func(out *Out) {
		if !repeating {
			queued.Store(false)
		}
		more := step(out)
		repeating = out.wanted > 0
		if more && !repeating {
			wake()
		}
	}
	wake = func() {
		alreadyQueued := queued.Swap(true)
		if !alreadyQueued {
			r.Post(produce)
		}
	}
	return wake
}
