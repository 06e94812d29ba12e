package watch

import (
	"sort"

	"kvd/store"
	"kvd/store/tree"
)

// A group's queue holds at most queueLimit events, and at most an equal share
// of queuePool, which is less once there are thousands of groups.
const (
	queueLimit = 2048
	queuePool  = 2 << 20
)

func queueLimitAmong(groups int) int { return min(queueLimit, queuePool/groups+1) }

// A group is the watchers of one glob. They share one match and one queue, so an
// event costs the publisher the same however many they are.
type group struct {
	glob     *tree.Glob // it never changes; the rest is guarded by hub.mu
	watchers int
	asleep   *waitList // nil stands for none

	// queue holds every matching event that has been routed, from queuedFrom on.
	queue      []queued
	queuedFrom store.Revision

	// These are its place in the index.
	node       *node
	prev, next *group
}

// queued stands for an event that is in the ring, or has been.
type queued struct {
	rev      store.Revision
	position uint64
}

// push appends e, after dropping the oldest events that leave it no room.
func (g *group) push(e queued, limit int) {
	if excess := len(g.queue) + 1 - limit; excess > 0 {
		g.queuedFrom = g.queue[excess-1].rev + 1
		g.queue = g.queue[excess:]
	}
	g.queue = append(g.queue, e)
}

// restartAfter empties the queue, which then tells nothing of the revisions up to rev.
func (g *group) restartAfter(rev store.Revision) {
	g.queue = nil
	g.queuedFrom = rev + 1
}

// from returns the queued events at and after rev.
func (g *group) from(rev store.Revision) []queued {
	first := sort.Search(len(g.queue), func(i int) bool { return g.queue[i].rev >= rev })
	return g.queue[first:]
}
