package wire

import (
	"sync/atomic"
	"time"
)

// epoch lies in the past so that zero can mean "never".
var epoch = time.Now().Add(-time.Hour)

// now reads only the monotonic clock, at half the cost of time.Now.
func now() time.Duration { return time.Since(epoch) }

// due reports true to one caller per interval.
func due(last *atomic.Int64, interval time.Duration) bool {
	then, t := last.Load(), int64(now())
	return t-then >= int64(interval) && last.CompareAndSwap(then, t)
}
