package raftfsm

import (
	"sync/atomic"
	"time"
)

// slowWaits is how many times its usual wait a request may take while slow work moves on.
const slowWaits = 24

// progressClock records when slow work that requests may be waiting for last moved
// on: a long message between nodes, or a state machine that is far behind. Their
// deadlines run from then, so that slowness slows requests and does not fail them.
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

// deadline returns when a request that has waited since began fails, if it is given
// wait without progress and there is no more of that.
func (c *progressClock) deadline(began time.Time, wait time.Duration) time.Time {
	deadline := latest(began, c.last()).Add(wait)
	limit := began.Add(slowWaits * wait)
	if deadline.After(limit) {
		return limit
	}
	return deadline
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
