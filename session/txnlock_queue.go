package session

import (
	"cmp"
	"math"
	"slices"

	"kvd/internal/sorted"
	"kvd/store"
)

// A queue holds the claims that wait for one lock, by position. Upgrades, which
// are the claims of its holders, have the negative positions and so come first.
type queue struct {
	claims     sorted.Map[int64, *claim]
	exclusives sorted.Map[int64, *claim] // the exclusive ones among the claims
	placed     int64                     // how many positions it has given out

	upgraders int // holders with a claim
	branching int // waiters that also wait for another lock
}

func newQueue() *queue {
	return &queue{
		claims:     sorted.NewMap[int64, *claim](),
		exclusives: sorted.NewMap[int64, *claim](),
	}
}

// A claim is a request in the queue of a lock.
type claim struct {
	stake     *stake
	id        uint64 // Request.ID
	exclusive bool
	position  int64
	link      link[claim] // in its wait
}

// A wait is the part of a stake that exists while it has claims.
type wait struct {
	claims    chain[claim] // in the order of the queue
	link      link[stake]  // in txn.waiting
	upgrading bool         // it counts in queue.upgraders
}

func comparePositions(a, b *claim) int { return cmp.Compare(a.position, b.position) }

func (c *claim) isQueued() bool { return c.link.isLinked() }

// firstClaim returns the only claim that makes s wait for others. Once that is
// granted, s is a holder, and its later claims no longer wait behind the queue.
func (s *stake) firstClaim() *claim { return s.wait.claims.first() }

func (l *lock) countClaims() int {
	if l.queue == nil {
		return 0
	}
	return l.queue.claims.Len()
}

// enqueue adds a claim at the end of the queue.
func (s *stake) enqueue(id uint64, exclusive bool) *claim {
	l := s.lock
	if l.queue == nil {
		l.queue = newQueue()
	}
	if s.wait == nil {
		s.beginWait()
	}
	c := &claim{stake: s, id: id, exclusive: exclusive}
	s.wait.claims.push(&c.link, c)
	l.queue.insertAfter(0, c)
	l.markStakesBlocking()
	return c
}

// moveToFront makes a holder's claim the last of the upgrades.
func (c *claim) moveToFront() {
	q := c.stake.lock.queue
	q.remove(c)
	q.insertAfter(math.MinInt64, c)
	if w := c.stake.wait; !w.upgrading {
		w.upgrading = true
		q.upgraders++
	}
}

// finish takes a claim out of its queue and ends its wait. A nil err means that it
// was granted.
func (tl *TxnLocks) finish(fx *Effects, c *claim, err error) {
	tl.visits++
	s := c.stake
	s.lock.queue.remove(c)
	s.wait.claims.remove(&c.link)
	if s.wait.claims.len == 0 {
		s.endWait()
	}
	if s.lock.countClaims() == 0 {
		s.lock.queue = nil
	}
	ticket := Ticket{Origin: s.txn.Origin, ID: c.id}
	fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: ticket, Err: err})
}

// insertAfter puts c at the end of the part of the queue that begins at base.
func (q *queue) insertAfter(base int64, c *claim) {
	q.placed++
	c.position = base + q.placed
	q.claims.Set(c.position, c)
	if c.exclusive {
		q.exclusives.Set(c.position, c)
	}
}

func (q *queue) remove(c *claim) {
	q.claims.Delete(c.position)
	if c.exclusive {
		q.exclusives.Delete(c.position)
	}
}

// conflictingWith returns the claims that cannot share the lock with that mode.
func (q *queue) conflictingWith(exclusive bool) sorted.Map[int64, *claim] {
	if exclusive {
		return q.claims
	}
	return q.exclusives
}

func (c *claim) conflicts() sorted.Map[int64, *claim] {
	return c.stake.lock.queue.conflictingWith(c.exclusive)
}

func (s *stake) beginWait() {
	waiting := &s.txn.waiting
	if waiting.len == 1 {
		waiting.first().lock.queue.branching++
	}
	if waiting.len >= 1 {
		s.lock.queue.branching++
	}
	s.wait = &wait{}
	waiting.push(&s.wait.link, s)
}

func (s *stake) endWait() {
	if s.wait.upgrading {
		s.lock.queue.upgraders--
	}
	waiting := &s.txn.waiting
	waiting.remove(&s.wait.link)
	s.wait = nil
	if waiting.len >= 1 {
		s.lock.queue.branching--
	}
	if waiting.len == 1 {
		waiting.first().lock.queue.branching--
	}
}

// serveQueue grants every claim that can be granted. ofHolders has the claims of
// holders that are still at the back of the queue, in its order.
//
// A holder never waits behind the queue, since the queue is waiting for it. Its
// further claims are granted at once, but for an upgrade from shared to
// exclusive while there are other holders. An upgrade moves to the front of the
// queue, and nobody else gets the lock while it waits.
//
// serveQueue returns the transactions that advanced, by a grant or by being at
// the front. Others may now wait for them that did not before, so each of them
// may be in a new deadlock.
func (tl *TxnLocks) serveQueue(
	b *store.Batch, fx *Effects, l *lock, ofHolders []*claim,
) (advanced []*txn) {
	// A new holder may have further claims in the queue, so a grant means another pass.
	for l.queue != nil {
		advanced = append(advanced, tl.serveUpgrades(fx, l)...)
		for _, c := range ofHolders {
			tl.serveHolder(fx, c)
			advanced = append(advanced, c.stake.txn)
		}
		admitted := tl.admitHolders(b, fx, l)
		if len(admitted) == 0 {
			break
		}
		ofHolders = nil
		for _, s := range admitted {
			advanced = append(advanced, s.txn)
			if s.wait != nil {
				ofHolders = slices.AppendSeq(ofHolders, s.wait.claims.all())
			}
		}
		slices.SortFunc(ofHolders, comparePositions)
	}
	return advanced
}

// serveUpgrades grants the upgrades at the front of the queue if their transaction
// is the only holder left. Either way it returns the transactions that made them.
func (tl *TxnLocks) serveUpgrades(fx *Effects, l *lock) (upgraders []*txn) {
	q := l.queue
	if q.upgraders == 0 {
		return nil
	}
	// There are several only until the deadlock between them has been broken.
	q.claims.Scan(func(position int64, c *claim) bool {
		tl.visits++
		if position < 0 {
			upgraders = append(upgraders, c.stake.txn)
		}
		return position < 0 && q.upgraders > 1
	})
	if l.holders.len == 1 {
		for c := range l.holders.first().wait.claims.all() {
			if c.position < 0 {
				tl.serveHolder(fx, c)
			}
		}
	}
	return upgraders
}

// serveHolder grants a holder's claim, or else moves it to the front.
func (tl *TxnLocks) serveHolder(fx *Effects, c *claim) {
	l := c.stake.lock
	if c.exclusive && l.holders.len > 1 {
		c.moveToFront()
		return
	}
	l.exclusive = l.exclusive || c.exclusive
	tl.finish(fx, c, nil)
}

// admitHolders grants claims from the front of the queue for as long as each makes
// a new holder, and returns those holders. The first holder of a free lock takes
// no budget, so a lock with a queue is always held.
func (tl *TxnLocks) admitHolders(b *store.Batch, fx *Effects, l *lock) (admitted []*stake) {
	for c := l.nextHolder(); c != nil; c = l.nextHolder() {
		paid := l.holders.len == 0 || b.Budget.TakeGrant()
		if !paid {
			b.PutJob(admitJob(l.lockName), nil)
			break
		}
		c.stake.hold(c.exclusive)
		tl.finish(fx, c, nil)
		admitted = append(admitted, c.stake)
	}
	return admitted
}

// nextHolder returns the first claim of the queue if it can make a new holder, or nil.
func (l *lock) nextHolder() *claim {
	if l.queue == nil {
		return nil
	}
	_, c, _ := l.queue.claims.Min()
	if !l.accepts(c.stake, c.exclusive) {
		return nil
	}
	return c
}
