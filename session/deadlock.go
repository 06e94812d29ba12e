package session

import (
	"cmp"
	"slices"

	"kvd/internal/kverr"
)

// breakDeadlocks aborts transactions, with ErrDeadlock, until none of the
// suspects is in a deadlock.
//
// A deadlock is a cycle in the graph of who waits for whom (see blockers). Every
// command leaves that graph without a cycle, so a new cycle must use a new edge.
// An edge appears only at a transaction that has just queued a claim, or has
// just advanced in a queue. Those are the suspects, and it is enough to search
// from them. No timer is involved, and every node aborts the same transactions.
//
// The victim is the youngest transaction of the shortest cycle. The shortest
// cycle leaves out those that merely queue between two members of a deadlock,
// whose abort would not end it. Aborting the youngest lets the oldest always get
// through. An abort passes locks on, which makes more suspects, and a suspect
// may be in several cycles, so it is searched from again until it is in none.
func (tl *TxnLocks) breakDeadlocks(fx *Effects, suspects []*txn) {
	for len(suspects) > 0 {
		suspect := suspects[0]
		var cycle []*txn
		if tl.Has(suspect.Ticket) && suspect.mayDeadlock() {
			cycle = suspect.shortestCycle()
		}
		if cycle == nil {
			suspects = suspects[1:]
			continue
		}
		victim := slices.MaxFunc(cycle, compareStarts)
		advanced := tl.end(fx, victim, kverr.ErrDeadlock)
		suspects = append(suspects, advanced...)
	}
}

// compareStarts orders transactions from oldest to youngest, with no ties.
func compareStarts(a, b *txn) int {
	if a.began != b.began {
		return cmp.Compare(a.began, b.began)
	}
	return compareTickets(a.Ticket, b.Ticket)
}

// mayDeadlock rules out the usual cases without a search: t does not wait, or
// nobody waits for t, because it holds nothing and its one claim is last in a queue.
func (t *txn) mayDeadlock() bool {
	if t.waits == 0 {
		return false
	}
	if len(t.locks) > 1 || t.waits > 1 {
		return true
	}
	l := t.locks[0]
	return l.heldBy(t) || l.queue[len(l.queue)-1].txn != t
}

// shortestCycle returns the members of the shortest cycle through t, or nil if
// there is none. It searches breadth first.
func (t *txn) shortestCycle() []*txn {
	reachedFrom := map[*txn]*txn{}
	frontier := []*txn{t}
	for len(frontier) > 0 {
		current := frontier[0]
		frontier = frontier[1:]
		for _, blocker := range current.blockers() {
			if blocker == t {
				var cycle []*txn
				for member := current; member != nil; member = reachedFrom[member] {
					cycle = append(cycle, member)
				}
				return cycle
			}
			if reachedFrom[blocker] == nil {
				reachedFrom[blocker] = current
				frontier = append(frontier, blocker)
			}
		}
	}
	return nil
}

// blockers returns the transactions that t waits for: at each lock, the holders
// and the claims ahead that conflict with its own. Among the claims ahead it
// stops at the nearest exclusive one, as that in turn waits for all the rest.
func (t *txn) blockers() (blockers []*txn) {
	if t.waits == 0 {
		return nil
	}
	for _, l := range t.locks {
		// Only t's first claim on a lock counts. Once that is granted, t is a
		// holder, and its later claims no longer wait behind the queue.
		i := l.firstClaimOf(t)
		if i < 0 {
			continue
		}
		exclusive := l.queue[i].exclusive
		if exclusive || l.exclusive {
			blockers = append(blockers, l.holders...)
		}
		for _, ahead := range slices.Backward(l.queue[:i]) {
			if exclusive || ahead.exclusive {
				blockers = append(blockers, ahead.txn)
			}
			if ahead.exclusive {
				break
			}
		}
	}
	return slices.DeleteFunc(blockers, func(b *txn) bool { return b == t })
}
