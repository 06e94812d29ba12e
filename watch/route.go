package watch

import (
	"kvd/store"
	"kvd/store/tree"
)

// Routing is measured in the steps of tree.Glob.Cost, each a few nanoseconds. One call
// of Publish may take publishSteps, and for each event eventSteps and byteSteps for
// each byte of its path. So the budget grows with the write, and not with the watchers.
const (
	publishSteps = 1 << 17
	eventSteps   = 4096
	byteSteps    = 32

	// matchSteps is the most that the hub spends on one glob for one path.
	matchSteps = 1 << 13
	// groupSteps is the cost of queueing an event for a group.
	groupSteps = 32
)

// route queues the events for the groups that want them, and returns the steps that
// it took. If its budget runs out, it leaves the remaining events to the history.
func (h *Hub) route(events []tree.Event, rev store.Revision) (steps int) {
	if h.waiters.watchers == 0 {
		return 0
	}
	budget := publishSteps
	for i := range events {
		e := &events[i]
		budget += eventSteps + byteSteps*len(e.Path)
		steps += h.routeEvent(e, budget-steps)
		if steps > budget {
			h.leaveToHistory(e.Rev, rev)
			break
		}
	}
	return steps
}

// routeEvent returns the steps that it took. If they exceed budget, it has given up.
func (h *Hub) routeEvent(e *tree.Event, budget int) (steps int) {
	position := h.ring.end()
	wanted := false
	limit := queueLimitAmong(len(h.waiters.index.groups))
	steps = h.waiters.index.search(e.Path, budget, func(g *group) (steps int) {
		cost := g.glob.Cost(len(e.Path))
		switch {
		case cost > matchSteps: // its own watchers match it, and the budget is kept for others
			g.restartAfter(e.Rev)
			cost = 0
		case g.glob.Match(e.Path):
			g.push(queued{e.Rev, position}, limit)
			wanted = true
		default:
			return groupSteps + cost
		}
		h.waker.wakeAll(&g.asleep, e.Rev)
		return groupSteps + cost
	})
	if wanted {
		h.ring.add(*e)
	}
	return steps
}
