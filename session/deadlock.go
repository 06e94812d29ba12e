package session

import (
	"cmp"
	"math"
	"slices"

	"kvd/internal/kverr"
	"kvd/store"
)

// firstAllowance is how many visits each search may make at its first attempt.
const firstAllowance = 8

var directions = []func(*search) []*txn{(*search).backward, (*search).forward}

// breakDeadlocks aborts transactions, with ErrDeadlock, until none of the
// suspects is in a deadlock.
//
// A deadlock is a cycle in the graph of who waits for whom (see edge). Every
// command leaves that graph without a cycle, so a new cycle must use a new edge.
// An edge appears only at a transaction that has just queued a claim, or has
// just advanced in a queue. Those are the suspects, and it is enough to search
// from them. No timer is involved, and every node aborts the same transactions.
//
// There is one exception. A transaction's second claim on a lock hides the claims
// ahead of it from those behind it. A deadlock between those is broken only when the
// one ahead is granted and so becomes a suspect. See also suspectHolders.
//
// The victim is the youngest transaction of the shortest cycle. The shortest
// cycle leaves out those that merely queue between two members of a deadlock,
// whose abort would not end it. Aborting the youngest lets the oldest always get
// through. An abort passes locks on, which makes more suspects, and a suspect
// may be in several cycles, so it is searched from again until it is in none.
func (tl *TxnLocks) breakDeadlocks(b *store.Batch, fx *Effects, suspects []*txn) {
	for len(suspects) > 0 {
		cycle := tl.shortestCycle(suspects[0])
		if cycle == nil {
			suspects = suspects[1:]
			continue
		}
		victim := slices.MaxFunc(cycle, compareStarts)
		advanced := tl.end(b, fx, victim, kverr.ErrDeadlock)
		suspects = append(suspects, advanced...)
	}
}

// suspectHolders returns the holders of l that may be in a deadlock which went
// unnoticed while a jobAdmit ran.
//
// Every waiter usually leads to the first of the queue, and that to the holders. But
// a claim that a job has yet to grant waits for nobody, so a second claim of its
// transaction hides the holders from the claims behind it.
func (tl *TxnLocks) suspectHolders(l *lock) []*txn {
	if l.queue == nil {
		return nil
	}
	// One search from the first of the queue usually clears all the holders.
	_, first, _ := l.queue.claims.Min()
	if tl.shortestCycle(first.stake.txn) == nil {
		return nil
	}
	s := search{allowance: math.MaxInt}
	return s.waitingHolders(l)
}

// compareStarts orders transactions from oldest to youngest, with no ties.
func compareStarts(a, b *txn) int {
	if a.began != b.began {
		return cmp.Compare(a.began, b.began)
	}
	return compareTickets(a.Ticket, b.Ticket)
}

// shortestCycle returns the members of the shortest cycle through t, or nil if there
// is none. Of several, it takes the one whose edges, from t on, have the lowest ranks.
//
// Few wait for a newcomer at the end of a long queue, and the holder that the queue
// waits for is itself behind few. So one direction is usually short, but it is not
// known which. Both give the same answer, and they take turns with a growing
// allowance, which costs a small multiple of the shorter one.
func (tl *TxnLocks) shortestCycle(t *txn) []*txn {
	tl.visits++
	if !t.isWaiting() {
		return nil
	}
	for allowance := firstAllowance; ; allowance *= 2 {
		for _, direction := range directions {
			s := search{suspect: t, allowance: allowance}
			cycle := direction(&s)
			tl.visits += min(s.visits, allowance)
			if !s.gaveUp() {
				return cycle
			}
		}
	}
}

// A search is one attempt to find the shortest cycle through a suspect. Its result
// means nothing if it gave up.
type search struct {
	suspect           *txn
	visits, allowance int
}

func (s *search) gaveUp() bool { return s.visits > s.allowance }

// visit counts one visit, and reports whether the search may make it.
func (s *search) visit() bool {
	s.visits++
	return !s.gaveUp()
}

// forward searches breadth first among those that the suspect waits for.
func (s *search) forward() []*txn {
	reachedFrom := map[*txn]*txn{}
	holdersSeen := map[*lock]bool{}
	frontier := []*txn{s.suspect}
	for len(frontier) > 0 && !s.gaveUp() {
		current := frontier[0]
		frontier = frontier[1:]
		for _, blocker := range s.blockers(current, holdersSeen) {
			if blocker == s.suspect {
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

// backward searches breadth first among those that wait for the suspect. For each it
// notes the lowest edge that leads one step nearer to the suspect.
func (s *search) backward() []*txn {
	type route struct {
		edge
		length int
	}
	routes := map[*txn]route{}
	level := []*txn{s.suspect}
	for length := 1; len(level) > 0 && !s.gaveUp(); length++ {
		var next []*txn
		for _, blocker := range level {
			for _, e := range s.edgesTo(blocker) {
				waiter := e.from.txn
				known, reached := routes[waiter]
				if !reached {
					next = append(next, waiter)
				}
				if !reached || (known.length == length && e.ranksBelow(known.edge)) {
					routes[waiter] = route{e, length}
				}
			}
		}
		if closing, found := routes[s.suspect]; found {
			cycle := []*txn{s.suspect}
			for member := closing.to; member != s.suspect; member = routes[member].to {
				cycle = append(cycle, member)
			}
			return cycle
		}
		level = next
	}
	return nil
}
