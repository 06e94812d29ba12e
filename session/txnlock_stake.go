package session

import (
	"cmp"
	"slices"
)

// fewStakes is how many stakes a transaction searches through without an index.
const fewStakes = 8

// A txn is a transaction that has asked for a lock.
type txn struct {
	Ticket
	began int64

	stakes  []*stake         // in the order of its first request for each lock
	byLock  map[*lock]*stake // nil while it has few stakes
	waiting chain[stake]     // those with a claim; a client may send several requests at once

	idleHolds     chain[stake] // see stake
	maybeBlocking chain[stake]
}

type lock struct {
	lockName
	holders   chain[stake] // in the order of their grants
	grants    uint64       // so far; it numbers the holders
	exclusive bool         // the mode in which it is held
	queue     *queue       // nil if nobody waits

	maybeWaiting chain[stake] // see stake
	notBlocking  chain[stake]
}

// A stake joins a transaction to a lock that it holds, or waits for, or both.
//
// The search for a deadlock cares only for the holders of a lock that wait for
// something, and for the stakes of a transaction that somebody waits for. To keep
// those two sets exact would cost a pass over all stakes at each change. They are
// therefore supersets: a search sets aside each stake that it finds not to belong,
// and the event that may make it belong again puts it back. So no search meets the
// same idle stake twice.
//
//	a stake is in       or is set aside in   until
//	lock.maybeWaiting   txn.idleHolds        the transaction waits (holders only)
//	txn.maybeBlocking   lock.notBlocking     a claim joins the lock's queue
type stake struct {
	txn   *txn
	lock  *lock
	order int    // its place among the transaction's stakes
	grant uint64 // its place among the lock's holders, or 0
	wait  *wait  // nil unless it has a claim in the queue

	holderLink, waitingLink, blockingLink link[stake]
	isIdle, isNotBlocking                 bool // it is set aside
}

func (t *txn) isWaiting() bool { return t.waiting.len > 0 }

// waitingStakes returns the stakes that have a claim, in the order of t.stakes.
func (t *txn) waitingStakes() []*stake {
	stakes := slices.Collect(t.waiting.all())
	slices.SortFunc(stakes, func(a, b *stake) int { return cmp.Compare(a.order, b.order) })
	return stakes
}

// findStake returns t's stake in l, or nil.
func (t *txn) findStake(l *lock) *stake {
	if t.byLock != nil {
		return t.byLock[l]
	}
	for _, s := range t.stakes {
		if s.lock == l {
			return s
		}
	}
	return nil
}

// ensureStake returns t's stake in l, which it adds if it is new.
func (t *txn) ensureStake(l *lock) *stake {
	if s := t.findStake(l); s != nil {
		return s
	}
	s := &stake{txn: t, lock: l, order: len(t.stakes), isNotBlocking: true}
	l.notBlocking.push(&s.blockingLink, s)
	t.stakes = append(t.stakes, s)
	switch {
	case t.byLock != nil:
		t.byLock[l] = s
	case len(t.stakes) > fewStakes:
		t.byLock = map[*lock]*stake{}
		for _, each := range t.stakes {
			t.byLock[each.lock] = each
		}
	}
	return s
}

func (s *stake) holds() bool { return s.grant != 0 }

// accepts reports whether a request can make s a new holder of the lock.
func (l *lock) accepts(s *stake, exclusive bool) bool {
	return l.holders.len == 0 || (!l.exclusive && !exclusive && !s.holds())
}

// hold makes s a new holder.
func (s *stake) hold(exclusive bool) {
	l := s.lock
	l.exclusive = exclusive
	l.grants++
	s.grant = l.grants
	l.holders.push(&s.holderLink, s)
	l.maybeWaiting.push(&s.waitingLink, s)
}

// drop takes s, which has no claim, out of its lock.
func (s *stake) drop() {
	l := s.lock
	if s.holds() {
		l.holders.remove(&s.holderLink)
		s.waitingChain().remove(&s.waitingLink)
	}
	s.blockingChain().remove(&s.blockingLink)
}

func (s *stake) waitingChain() *chain[stake] {
	if s.isIdle {
		return &s.txn.idleHolds
	}
	return &s.lock.maybeWaiting
}

func (s *stake) setIdle(idle bool) {
	s.waitingChain().remove(&s.waitingLink)
	s.isIdle = idle
	s.waitingChain().push(&s.waitingLink, s)
}

// markHoldsWaiting puts back t's idle holds, if t waits.
func (t *txn) markHoldsWaiting() {
	for t.isWaiting() && t.idleHolds.len > 0 {
		t.idleHolds.first().setIdle(false)
	}
}

func (s *stake) blockingChain() *chain[stake] {
	if s.isNotBlocking {
		return &s.lock.notBlocking
	}
	return &s.txn.maybeBlocking
}

func (s *stake) setNotBlocking(notBlocking bool) {
	s.blockingChain().remove(&s.blockingLink)
	s.isNotBlocking = notBlocking
	s.blockingChain().push(&s.blockingLink, s)
}

// markStakesBlocking puts back the stakes in l that were found to block nobody.
func (l *lock) markStakesBlocking() {
	for l.notBlocking.len > 0 {
		l.notBlocking.first().setNotBlocking(false)
	}
}
