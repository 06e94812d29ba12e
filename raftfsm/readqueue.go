package raftfsm

import (
	"context"
	"fmt"
	"sync"
	"time"

	"kvd/internal/kverr"
)

// readRetryInterval is the pause after a round that failed.
const readRetryInterval = retryInterval / 5

var errBehind = fmt.Errorf("%w: this node is behind the others", kverr.ErrUnavailable)

// A readGroup is reads that share a read index and a deadline.
type readGroup struct {
	callbacks []func(error)
	began     time.Time // when its first read came
	closed    bool      // it takes no more reads
	index     uint64    // 0 until a round succeeds
}

// readQueueConfig is what the read queue needs from the rest of the node.
type readQueueConfig struct {
	quorumWait time.Duration
	leader     func() *leaderView
	// readIndex runs one round with the leader of the view.
	readIndex func(*leaderView) (index uint64, ok bool)
	// applied returns the index that the local store has reached.
	applied  func() uint64
	progress *progressClock
	// hasCaughtUp reports whether the node has been up to date since it started.
	hasCaughtUp func() bool
}

// readQueue holds each linearizable read until it has a read index and the
// local store has reached that index.
//
// It runs one round at a time, for all the reads that were waiting when the
// round began. A read that arrives during a round must wait for the next: the
// leader may have noted its commit index already, and a write may have been
// acknowledged between then and the read's arrival. So the groups of a round are
// closed before it begins.
type readQueue struct {
	readQueueConfig
	wake chan struct{} // tells run that there is a new group

	mu     sync.Mutex
	groups []*readGroup // oldest first; only the last can be open
	closed bool
}

func newReadQueue(cfg readQueueConfig) *readQueue {
	return &readQueue{readQueueConfig: cfg, wake: make(chan struct{}, 1)}
}

// add queues a read. See Node.Linearize.
func (q *readQueue) add(done func(error)) {
	q.mu.Lock()
	if q.closed {
		q.mu.Unlock()
		done(errNoLeader)
		return
	}
	needsGroup := len(q.groups) == 0 || q.groups[len(q.groups)-1].closed
	if needsGroup {
		q.groups = append(q.groups, &readGroup{began: time.Now()})
	}
	g := q.groups[len(q.groups)-1]
	g.callbacks = append(g.callbacks, done)
	q.mu.Unlock()
	if needsGroup {
		signal(q.wake)
	}
}

func (q *readQueue) addAndWait(ctx context.Context) error {
	answer := make(chan error, 1)
	q.add(func(err error) { answer <- err })
	return awaitError(ctx, answer)
}

// run runs rounds for as long as any group lacks an index, until ctx ends.
func (q *readQueue) run(ctx context.Context) {
	var round []*readGroup // reused from one round to the next
	for ctx.Err() == nil {
		round = q.beginRound(round[:0])
		if len(round) > 0 {
			q.runRound(round)
			continue
		}
		select {
		case <-q.wake:
		case <-ctx.Done():
		}
	}
}

// beginRound closes the groups that lack an index, and appends them to round.
func (q *readQueue) beginRound(round []*readGroup) []*readGroup {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, g := range q.groups {
		if g.index == 0 {
			g.closed = true
			round = append(round, g)
		}
	}
	return round
}

// runRound gives the groups their index. If it fails, they take part in the next round.
func (q *readQueue) runRound(round []*readGroup) {
	view := q.leader()
	index, ok := q.readIndex(view)
	if !ok {
		select {
		case <-view.ended:
		case <-time.After(readRetryInterval):
		}
		return
	}
	q.mu.Lock()
	for _, g := range round {
		g.index = index
	}
	q.mu.Unlock()
	clear(round) // so that the reused slice does not keep the groups alive
	q.release()
}

// release answers the reads whose index has been applied. It must be called
// whenever the applied index has moved.
func (q *readQueue) release() {
	q.finish(nil, func(g *readGroup) bool { return g.index != 0 && g.index <= q.applied() })
}

// tick fails the reads whose deadline has passed.
func (q *readQueue) tick(now time.Time) {
	q.mu.Lock()
	if len(q.groups) > 0 {
		// A group has one deadline, so later reads must start another to get their full time.
		q.groups[len(q.groups)-1].closed = true
	}
	q.mu.Unlock()
	isLate := func(g *readGroup) bool { return !now.Before(g.began.Add(q.quorumWait)) }
	// A node that is still starting sends its clients elsewhere, however well it gets on.
	isPatient := q.hasCaughtUp()
	q.finish(errBehind, func(g *readGroup) bool {
		if isPatient {
			return g.index != 0 && !now.Before(q.progress.deadline(g.began, q.quorumWait))
		}
		return g.index != 0 && isLate(g)
	})
	q.finish(errNoLeader, func(g *readGroup) bool { return g.index == 0 && isLate(g) })
}

// close fails every waiting read, and all later ones.
func (q *readQueue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.finish(errNoLeader, func(*readGroup) bool { return true })
}

// finish removes the groups that match, and answers their reads with err.
func (q *readQueue) finish(err error, matches func(*readGroup) bool) {
	var onStack [4]*readGroup
	finished := onStack[:0]

	q.mu.Lock()
	waiting := q.groups[:0]
	for _, g := range q.groups {
		if matches(g) {
			finished = append(finished, g)
		} else {
			waiting = append(waiting, g)
		}
	}
	clear(q.groups[len(waiting):])
	q.groups = waiting
	q.mu.Unlock()

	for _, g := range finished {
		for _, done := range g.callbacks {
			done(err)
		}
	}
}
