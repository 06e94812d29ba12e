package raftfsm

import (
	"context"
	"slices"
	"sync"
	"time"
)

// A readGroup is reads that share a read index.
type readGroup struct {
	dones    []func(error)
	deadline time.Time
	closed   bool   // a round has begun, which cannot speak for later reads
	index    uint64 // 0 until a round succeeds
}

// readQueue runs one read-index round at a time, for all reads that arrived before it began.
type readQueue struct {
	node *Node
	wake chan struct{}

	mu      sync.Mutex
	groups  []*readGroup // oldest first
	stopped bool
}

func (q *readQueue) init(n *Node) { q.node, q.wake = n, make(chan struct{}, 1) }

// Linearize calls done, which must not block, once this node's store reflects
// every write that was acknowledged anywhere before the call, or with ErrUnavailable.
func (n *Node) Linearize(done func(error)) {
	q := &n.reads
	q.mu.Lock()
	if q.stopped {
		q.mu.Unlock()
		done(errNoLeader)
		return
	}
	if len(q.groups) == 0 || q.groups[len(q.groups)-1].closed {
		q.groups = append(q.groups, &readGroup{deadline: time.Now().Add(n.cfg.QuorumWait)})
		defer signal(q.wake)
	}
	g := q.groups[len(q.groups)-1]
	g.dones = append(g.dones, done)
	q.mu.Unlock()
}

// Confirm is Linearize for callers that can wait.
func (n *Node) Confirm(ctx context.Context) error {
	answer := make(chan error, 1)
	n.Linearize(func(err error) { answer <- err })
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (q *readQueue) run() {
	n := q.node
	var round []*readGroup
	for {
		select {
		case <-q.wake:
		case <-n.ctx.Done():
			return
		}
		for round = q.begin(round[:0]); len(round) > 0 && n.ctx.Err() == nil; round = q.begin(round[:0]) {
			r := n.reign()
			if index, ok := n.readIndex(r); ok {
				q.settle(round, index)
				continue
			}
			select {
			case <-r.over:
			case <-time.After(retryInterval / 5):
			}
		}
	}
}

// begin closes the groups that lack an index, and appends them to round.
func (q *readQueue) begin(round []*readGroup) []*readGroup {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, g := range q.groups {
		if g.index == 0 {
			g.closed, round = true, append(round, g)
		}
	}
	return round
}

func (q *readQueue) settle(round []*readGroup, index uint64) {
	q.mu.Lock()
	for _, g := range round {
		g.index = index
	}
	q.mu.Unlock()
	clear(round)
	q.release()
}

// release answers the groups whose index has been applied.
func (q *readQueue) release() {
	q.finish(nil, func(g *readGroup) bool { return g.index != 0 && g.index <= q.node.applied.Load() })
}

func (q *readQueue) expire(now time.Time) {
	q.finish(errNoLeader, func(g *readGroup) bool {
		g.closed = true // later reads deserve a deadline of their own
		return !now.Before(g.deadline)
	})
}

func (q *readQueue) close() {
	q.mu.Lock()
	q.stopped = true
	q.mu.Unlock()
	q.finish(errNoLeader, func(*readGroup) bool { return true })
}

func (q *readQueue) finish(err error, fits func(*readGroup) bool) {
	var room [4]*readGroup
	finished := room[:0]
	q.mu.Lock()
	q.groups = slices.DeleteFunc(q.groups, func(g *readGroup) bool {
		if !fits(g) {
			return false
		}
		finished = append(finished, g)
		return true
	})
	q.mu.Unlock()
	for _, g := range finished {
		for _, done := range g.dones {
			done(err)
		}
	}
}
