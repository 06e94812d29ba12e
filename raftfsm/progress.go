package raftfsm

import (
	"sync/atomic"
	"time"
)

// progressClock records when slow work that writes may be waiting for last moved
// on: a long message between nodes, or a state machine that is far behind. Their
// deadlines run from then, so that slowness slows writes and does not fail them.
type progressClock struct {
	at atomic.Pointer[time.Time]
}

func (c *progressClock) note() {
	now := time.Now()
	c.at.Store(&now)
}

// last returns zero if there has been no such work.
func (c *progressClock) last() time.Time {
	at := c.at.Load()
	if at == nil {
		return time.Time{}
	}
	return *at
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
