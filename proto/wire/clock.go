package wire

import (
	"sync/atomic"
	"time"
)

// epoch lies in the past so that zero can mean "never".
var epoch = time.Now().Add(-time.Hour)

// now reads only the monotonic clock, at half the cost of time.Now.
func now() time.Duration { return time.Since(epoch) }

// rateLimit lets one caller through per interval. Its zero value is ready.
type rateLimit struct {
	last atomic.Int64 // on the clock of now
}

// allow reports whether the caller is the one, and if so starts the next interval.
func (l *rateLimit) allow(interval time.Duration) bool {
	last := l.last.Load()
	current := int64(now())
	if current-last < int64(interval) {
		return false
	}
	return l.last.CompareAndSwap(last, current)
}
