package session

import (
	"cmp"
	"slices"
)

// An edge says that one transaction waits for another at a lock.
//
// A transaction's first claim on a lock waits for the holders, and for the claims
// ahead, that conflict with it. Among the claims ahead it stops at the nearest
// exclusive one, as that in turn waits for all the rest.
//
// The edges of one transaction are ranked: by the order of its stakes, then the
// holders in the order of their grants, and then the claims ahead, nearest first.
type edge struct {
	from  *stake
	to    *txn
	grant uint64 // of the holder that it leads to
	claim *claim // that it leads to; nil for a holder
}

func (e edge) ranksBelow(other edge) bool {
	switch {
	case e.from != other.from:
		return e.from.order < other.from.order
	case e.claim == nil:
		return other.claim != nil || e.grant < other.grant
	}
	return other.claim != nil && e.claim.position > other.claim.position
}

// blockers returns those that t waits for, by the rank of the edges. It leaves out
// some through which no shortest cycle can lead: holders that do not wait, holders
// of the locks in holdersSeen, which it adds to, and queues that are dead ends.
func (s *search) blockers(t *txn, holdersSeen map[*lock]bool) (blockers []*txn) {
	s.visits += t.waiting.len
	if s.gaveUp() {
		return nil
	}
	for _, own := range t.waitingStakes() {
		l := own.lock
		c := own.firstClaim()
		waitsForHolders := c.exclusive || l.exclusive
		if waitsForHolders && !holdersSeen[l] {
			blockers = append(blockers, s.waitingHolders(l)...)
			// The suspect is no blocker of its own, but it is one of others.
			holdersSeen[l] = t != s.suspect
		}
		if !waitsForHolders || s.leadsBeyondHolders(c) {
			blockers = append(blockers, s.conflictsAhead(c)...)
		}
	}
	return slices.DeleteFunc(blockers, func(b *txn) bool { return b == t })
}

// waitingHolders returns the holders of l that wait, in the order of their grants.
func (s *search) waitingHolders(l *lock) (holders []*txn) {
	var stakes []*stake
	for holder := range l.maybeWaiting.all() {
		if !s.visit() {
			return nil
		}
		if holder.txn.isWaiting() {
			stakes = append(stakes, holder)
		} else {
			holder.setIdle(true)
		}
	}
	slices.SortFunc(stakes, func(a, b *stake) int { return cmp.Compare(a.grant, b.grant) })
	for _, holder := range stakes {
		holders = append(holders, holder.txn)
	}
	return holders
}

// leadsBeyondHolders reports whether the claims ahead of c may lead anywhere but to
// each other and to the lock's holders: to another lock, or to the suspect.
func (s *search) leadsBeyondHolders(c *claim) bool {
	l := c.stake.lock
	branching := l.queue.branching
	if c.stake.txn.waiting.len > 1 {
		branching--
	}
	if branching > 0 {
		return true
	}
	suspect := s.suspect.findStake(l)
	return suspect != nil && suspect.wait != nil && suspect.firstClaim().position < c.position
}

// conflictsAhead returns the transactions of the claims that c waits for, nearest first.
func (s *search) conflictsAhead(c *claim) (blockers []*txn) {
	c.conflicts().Descend(c.position-1, func(_ int64, ahead *claim) bool {
		blockers = append(blockers, ahead.stake.txn)
		return s.visit() && !ahead.exclusive
	})
	return blockers
}

// edgesTo returns the edges that lead to t, in no order.
func (s *search) edgesTo(t *txn) (edges []edge) {
	for own := range t.maybeBlocking.all() {
		if !s.visit() {
			return nil
		}
		if own.blocksNobody() {
			own.setNotBlocking(true)
			continue
		}
		if own.holds() {
			edges = s.appendEdgesToHolder(edges, own)
		}
		if own.wait != nil {
			edges = s.appendEdgesToClaims(edges, own)
		}
	}
	return edges
}

// blocksNobody reports whether no edge can lead to s until another claim joins the
// queue: all the claims there are its own, or it holds nothing and is last in line.
func (s *stake) blocksNobody() bool {
	l := s.lock
	if s.wait == nil {
		return l.queue == nil
	}
	_, last, _ := l.queue.claims.Max()
	return l.countClaims() == s.wait.claims.len || (!s.holds() && last == s.firstClaim())
}

func (s *search) appendEdgesToHolder(edges []edge, holder *stake) []edge {
	l := holder.lock
	l.queue.conflictingWith(l.exclusive).Scan(func(_ int64, c *claim) bool {
		if c.stake != holder && c == c.stake.firstClaim() {
			edges = append(edges, edge{from: c.stake, to: holder.txn, grant: holder.grant})
		}
		return s.visit()
	})
	return edges
}

func (s *search) appendEdgesToClaims(edges []edge, waiter *stake) []edge {
	for c := range waiter.wait.claims.all() {
		if !s.visit() {
			return nil
		}
		c.conflicts().Ascend(c.position+1, func(_ int64, behind *claim) bool {
			if behind.stake != waiter && behind == behind.stake.firstClaim() {
				edges = append(edges, edge{from: behind.stake, to: waiter.txn, claim: c})
			}
			return s.visit() && !behind.exclusive
		})
	}
	return edges
}
