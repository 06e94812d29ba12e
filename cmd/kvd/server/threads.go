package server

import (
	"os"
	"runtime"
	"sync"
)

// busyThreads is the least GOMAXPROCS during a checkpoint.
const busyThreads = 4

// spareThreads raises GOMAXPROCS on a small machine while a checkpoint runs.
//
// The checkpoint, the apply path and the garbage collector can then all be busy. Go lets
// each run for 10 ms at a time, and a request passes through several goroutines, so on
// two threads it can wait for 90 ms. The kernel gives a thread that wakes its turn
// much sooner. At other times more threads than cores only slow reads down.
var spareThreads threadLender

type threadLender struct {
	mu        sync.Mutex
	borrowers int // a process may run several nodes
	hasRaised bool
}

// lend provides the threads until giveBack is called.
func (l *threadLender) lend() (giveBack func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.borrowers++
	if !l.hasRaised && wantsSpareThreads() {
		runtime.GOMAXPROCS(busyThreads)
		l.hasRaised = true
	}
	return l.giveBack
}

func (l *threadLender) giveBack() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.borrowers--
	if l.borrowers == 0 && l.hasRaised {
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
