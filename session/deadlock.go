package session

import (
	"cmp"
	"slices"

	"kvd/internal/kverr"
)

// breakDeadlocks ends the youngest transaction of every cycle through a suspect.
func (tl *TxnLocks) breakDeadlocks(fx *Effects, suspects []*txn) {
	for len(suspects) > 0 {
		var cycle []*txn
		if t := suspects[0]; tl.Has(t.Ticket) && t.mayDeadlock() {
			cycle = t.shortestCycle()
		}
		if cycle == nil {
			suspects = suspects[1:]
			continue
		}
		victim := slices.MaxFunc(cycle, func(a, b *txn) int {
			return cmp.Or(cmp.Compare(a.began, b.began), compareTickets(a.Ticket, b.Ticket))
		})
		suspects = append(suspects, tl.end(fx, victim, kverr.ErrDeadlock)...)
	}
}

// mayDeadlock rules out the usual case cheaply: nobody waits for a transaction
// whose only claim is the last of a queue.
func (t *txn) mayDeadlock() bool {
	if t.waits == 0 {
		return false
	}
	l := t.locks[0]
	return len(t.locks) > 1 || t.waits > 1 || l.heldBy(t) || l.queue[len(l.queue)-1].txn != t
}

func (t *txn) shortestCycle() []*txn {
	reachedFrom := map[*txn]*txn{}
	for frontier := []*txn{t}; len(frontier) > 0; frontier = frontier[1:] {
		waiter := frontier[0]
		for _, blocker := range waiter.blockers() {
			if blocker == t {
				var cycle []*txn
				for member := waiter; member != nil; member = reachedFrom[member] {
					cycle = append(cycle, member)
				}
				return cycle
			}
			if reachedFrom[blocker] == nil {
				reachedFrom[blocker] = waiter
				frontier = append(frontier, blocker)
			}
		}
	}
	return nil
}

// blockers returns whom t waits for. Of the claims ahead it stops at the nearest
// exclusive one, which in turn waits for the rest.
func (t *txn) blockers() (blockers []*txn) {
	if t.waits == 0 {
		return nil
	}
	for _, l := range t.locks {
		// Its later claims on a lock are decided as a holder's, once the first is granted.
		i := slices.IndexFunc(l.queue, func(c claim) bool { return c.txn == t })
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
