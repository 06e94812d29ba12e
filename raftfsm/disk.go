package raftfsm

import (
	"sync/atomic"
	"time"

	"kvd/internal/failpoint"
)

// A write that has run for longer than its limit means that the disk is frozen.
const (
	logStallLimit   = 2 * time.Second
	storeStallLimit = 10 * time.Second // a checkpoint writes far more at once
)

// processStart lets a monotonic time be kept in an atomic integer.
var processStart = time.Now()

// diskWatch notices a disk that has stopped answering. Raft's heartbeats do not
// touch the disk, so a leader with a frozen one would never be replaced. The
// transport therefore sends no heartbeats, appends or vote requests while
// frozen reports true.
type diskWatch struct{ log, votes, store writeTimer }

func (d *diskWatch) frozen() bool {
	return d.log.exceeds(logStallLimit) ||
		d.votes.exceeds(logStallLimit) ||
		d.store.exceeds(storeStallLimit)
}

// A diskWriter runs one durable write, and returns its error.
type diskWriter = func(write func() error) error

// A writeTimer times the write that is running on one file.
type writeTimer struct {
	began    atomic.Int64  // nanoseconds since processStart, or 0 if no write is running
	finished atomic.Uint64 // counts the writes
}

// writer returns the function through which all writes to the file must go.
// Unless report is nil, it is told how long each write took.
func (w *writeTimer) writer(file string, report func(string, time.Duration)) diskWriter {
	return func(write func() error) error {
		began := time.Now()
		err := w.run(file, write)
		if report != nil {
			report(file, time.Since(began))
		}
		return err
	}
}

func (w *writeTimer) run(file string, write func() error) error {
	w.began.Store(int64(time.Since(processStart)) + 1) // never 0
	defer w.began.Store(0)
	defer w.finished.Add(1)
	if err := failpoint.Hit(file + "/before-write"); err != nil {
		return err
	}
	if err := write(); err != nil {
		return err
	}
	return failpoint.Hit(file + "/after-write")
}

// exceeds reports whether a write is running, and has been for longer than limit.
func (w *writeTimer) exceeds(limit time.Duration) bool {
	began := w.began.Load()
	return began != 0 && time.Since(processStart)-time.Duration(began) > limit
}
