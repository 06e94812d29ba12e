package server

import (
	"os"
	"runtime"
	"sync"
	"sync/atomic"
)

// busyThreads is the least GOMAXPROCS during heavy work.
const busyThreads = 4

// spareThreads raises GOMAXPROCS on a small machine during a checkpoint or a large commit.
//
// That work, the apply path and the garbage collector can all be busy at once. Go lets
// each run for 10 ms at a time, and a request passes through several goroutines, so on
// two threads it can wait for 90 ms. The kernel gives a thread that wakes its turn
// much sooner. At other times more threads than cores only slow reads down.
var spareThreads threadLender

type threadLender struct {
	borrowers atomic.Int64

	mu        sync.Mutex
	hasRaised bool
}

// lend provides the threads until giveBack is called. Neither blocks.
func (l *threadLender) lend() (giveBack func()) {
	l.count(1)
	return func() { l.count(-1) }
}

func (l *threadLender) count(change int64) {
	l.borrowers.Add(change)
	go l.adjust() // a change of GOMAXPROCS waits for a running garbage collection
}

func (l *threadLender) adjust() {
	l.mu.Lock()
	defer l.mu.Unlock()
	isBusy := l.borrowers.Load() > 0
	switch {
	case isBusy && wantsSpareThreads():
		runtime.GOMAXPROCS(busyThreads)
		l.hasRaised = true
	case !isBusy && l.hasRaised:
		runtime.SetDefaultGOMAXPROCS()
		l.hasRaised = false
	}
}

// wantsSpareThreads respects a number that the operator has set, and one that follows a
// container's CPU limit, which would throttle more threads.
func wantsSpareThreads() bool {
	threads := runtime.GOMAXPROCS(0)
	return os.Getenv("GOMAXPROCS") == "" && threads == runtime.NumCPU() && threads < busyThreads
}
