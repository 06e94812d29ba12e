package raftfsm

import (
	"sync/atomic"
	"time"

	"kvd/internal/failpoint"
)

// Raft's heartbeats do not touch the disk, so a leader with a frozen one would
// never be replaced. A node therefore falls silent while a write overstays.
const (
	logStallLimit   = 2 * time.Second
	storeStallLimit = 10 * time.Second // a checkpoint writes far more at once
)

var processStart = time.Now()

// A stopwatch times the write that is running on one file.
type stopwatch struct {
	began atomic.Int64 // since processStart, or 0
}

func (w *stopwatch) run(file string, write func() error) error {
	w.began.Store(int64(time.Since(processStart)) + 1)
	defer w.began.Store(0)
	if err := failpoint.Hit(file + "/before-write"); err != nil {
		return err
	}
	if err := write(); err != nil {
		return err
	}
	return failpoint.Hit(file + "/after-write")
}

func (w *stopwatch) over(limit time.Duration) bool {
	began := w.began.Load()
	return began != 0 && time.Since(processStart)-time.Duration(began) > limit
}

type diskWatch struct{ log, votes, store stopwatch }

func (d *diskWatch) frozen() bool {
	return d.log.over(logStallLimit) || d.votes.over(logStallLimit) || d.store.over(storeStallLimit)
}

func (n *Node) timedWrite(w *stopwatch, file string) func(func() error) error {
	return func(write func() error) error {
		began := time.Now()
		err := w.run(file, write)
		n.cfg.OnSync(file, time.Since(began))
		return err
	}
}
