package session

import (
	"cmp"
	"maps"
	"slices"

	"kvd/internal/kverr"
)

// TxnLocks is the table of shared and exclusive locks that transactions hold
// until they end. A lock is granted in order of arrival, except that its holders
// never wait behind its queue. The zero value is an empty table.
type TxnLocks struct {
	txns  map[Ticket]*txn
	locks map[lockName]*lock // only those that are held
}

type lockName struct{ keyspace, name string }

func compareLockNames(a, b lockName) int {
	if a.keyspace != b.keyspace {
		return cmp.Compare(a.keyspace, b.keyspace)
	}
	return cmp.Compare(a.name, b.name)
}

// A txn is a transaction that has asked for a lock.
type txn struct {
	Ticket
	began int64
	locks []*lock // those that it holds or waits for
	waits int     // how many of its claims are queued; a client may send several at once
}

type lock struct {
	lockName
	holders   []*txn
	exclusive bool // the mode in which it is held
	queue     []claim
}

// A claim is a request in the queue of a lock.
type claim struct {
	txn       *txn
	id        uint64 // Request.ID
	exclusive bool
}

// Request asks for one lock.
type Request struct {
	Txn Ticket
	// ID and the transaction's origin make the ticket that an Outcome will end.
	ID uint64
	// Began orders transactions. Of those in a deadlock, the latest is aborted.
	Began int64
	// First is set in a transaction's first request. A later request of a
	// transaction that the table does not know fails with ErrLocksLost.
	First          bool
	Keyspace, Name string
	Exclusive      bool
}

// Acquire grants or queues a request, and reports whether it has to wait.
// Either way an Outcome ends its ticket.
func (tl *TxnLocks) Acquire(fx *Effects, r Request) (queued bool) {
	if !r.First && !tl.Has(r.Txn) {
		ticket := Ticket{Origin: r.Txn.Origin, ID: r.ID}
		fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: ticket, Err: kverr.ErrLocksLost})
		return false
	}
	t := tl.ensureTxn(r.Txn, r.Began)
	l := tl.ensureLock(lockName{keyspace: r.Keyspace, name: r.Name})
	if !l.heldBy(t) && l.firstClaimOf(t) < 0 {
		t.locks = append(t.locks, l)
	}
	c := claim{txn: t, id: r.ID, exclusive: r.Exclusive}
	l.queue = append(l.queue, c)
	t.waits++

	advanced := l.serveQueue(fx)
	tl.breakDeadlocks(fx, append(advanced, t))
	return slices.Contains(l.queue, c)
}

// Has reports whether the transaction still has its locks.
func (tl *TxnLocks) Has(id Ticket) bool { return tl.txns[id] != nil }

// Origins returns the nodes that have transactions in the table.
func (tl *TxnLocks) Origins() map[string]bool {
	origins := map[string]bool{}
	for id := range tl.txns {
		origins[id.Origin] = true
	}
	return origins
}

// Release ends a transaction. Its waiting requests fail with ErrLocksLost.
func (tl *TxnLocks) Release(fx *Effects, id Ticket) {
	t := tl.txns[id]
	if t == nil {
		return
	}
	advanced := tl.end(fx, t, kverr.ErrLocksLost)
	tl.breakDeadlocks(fx, advanced)
}

// Evict ends every transaction of a node that is gone.
func (tl *TxnLocks) Evict(fx *Effects, origin string) {
	// The order decides who gets the freed locks, so it must be the same on every node.
	for _, id := range slices.SortedFunc(maps.Keys(tl.txns), compareTickets) {
		if id.Origin == origin {
			tl.Release(fx, id)
		}
	}
}

// ensureTxn returns the transaction, which it adds if it is new.
func (tl *TxnLocks) ensureTxn(id Ticket, began int64) *txn {
	if tl.txns == nil {
		tl.txns = map[Ticket]*txn{}
	}
	if tl.txns[id] == nil {
		tl.txns[id] = &txn{Ticket: id, began: began}
	}
	return tl.txns[id]
}

// ensureLock returns the lock, which it adds if it is new.
func (tl *TxnLocks) ensureLock(name lockName) *lock {
	if tl.locks == nil {
		tl.locks = map[lockName]*lock{}
	}
	if tl.locks[name] == nil {
		tl.locks[name] = &lock{lockName: name}
	}
	return tl.locks[name]
}

// end removes t, fails its queued claims with cause, and passes its locks on.
// It returns the transactions that advanced by that; see serveQueue.
func (tl *TxnLocks) end(fx *Effects, t *txn, cause error) (advanced []*txn) {
	delete(tl.txns, t.Ticket)
	for _, l := range t.locks {
		for _, c := range l.queue {
			if c.txn == t {
				c.finish(fx, cause)
			}
		}
		l.queue = slices.DeleteFunc(l.queue, func(c claim) bool { return c.txn == t })
		l.holders = slices.DeleteFunc(l.holders, func(holder *txn) bool { return holder == t })
	}
	for _, l := range t.locks {
		advanced = append(advanced, l.serveQueue(fx)...)
		if len(l.holders) == 0 {
			delete(tl.locks, l.lockName)
		}
	}
	return advanced
}

// finish ends the wait of a claim, which the caller takes out of its queue. A
// nil err means that it was granted.
func (c claim) finish(fx *Effects, err error) {
	c.txn.waits--
	ticket := Ticket{Origin: c.txn.Origin, ID: c.id}
	fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: ticket, Err: err})
}

func (l *lock) heldBy(t *txn) bool { return slices.Contains(l.holders, t) }

// firstClaimOf returns where t's first claim is in the queue, or -1.
func (l *lock) firstClaimOf(t *txn) int {
	return slices.IndexFunc(l.queue, func(c claim) bool { return c.txn == t })
}

// serveQueue grants every claim that can be granted.
//
// A holder never waits behind the queue, since the queue is waiting for it. Its
// further claims are granted at once, but for an upgrade from shared to
// exclusive while there are other holders. An upgrade moves to the front of the
// queue, and nobody else gets the lock while it waits.
//
// serveQueue returns the transactions that advanced, by a grant or by a move to
// the front. Others may now wait for them that did not before, so each of them
// may be in a new deadlock.
func (l *lock) serveQueue(fx *Effects) (advanced []*txn) {
	// A new holder may have further claims in the queue, so a grant means another pass.
	for {
		var upgrades, others []claim
		for _, c := range l.queue {
			if !l.heldBy(c.txn) {
				others = append(others, c)
				continue
			}
			if c.exclusive && len(l.holders) > 1 {
				upgrades = append(upgrades, c)
			} else {
				l.exclusive = l.exclusive || c.exclusive
				c.finish(fx, nil)
			}
			advanced = append(advanced, c.txn)
		}

		granted := false
		for len(upgrades) == 0 && len(others) > 0 && l.acceptsHolder(others[0]) {
			c := others[0]
			others = others[1:]
			l.holders = append(l.holders, c.txn)
			l.exclusive = c.exclusive
			c.finish(fx, nil)
			advanced = append(advanced, c.txn)
			granted = true
		}
		l.queue = append(upgrades, others...)
		if !granted {
			return advanced
		}
	}
}

// acceptsHolder reports whether c can make its transaction a new holder of the lock.
func (l *lock) acceptsHolder(c claim) bool {
	if len(l.holders) == 0 {
		return true
	}
	return !l.exclusive && !c.exclusive && !l.heldBy(c.txn)
}

// TxnLock describes one lock of the table.
type TxnLock struct {
	Keyspace, Name string
	Exclusive      bool
	// Holders has the origin of each transaction that holds it.
	Holders []string
	Waiters int
}

// List describes the locks, sorted by name, and counts them. If there are more
// than limit, it describes an arbitrary choice of that many.
func (tl *TxnLocks) List(limit int) (locks []TxnLock, total int) {
	var names []lockName
	for name := range tl.locks {
		if len(names) == limit {
			break
		}
		names = append(names, name)
	}
	slices.SortFunc(names, compareLockNames)
	for _, name := range names {
		locks = append(locks, tl.locks[name].describe())
	}
	return locks, len(tl.locks)
}

func (l *lock) describe() TxnLock {
	d := TxnLock{Keyspace: l.keyspace, Name: l.name, Exclusive: l.exclusive, Waiters: len(l.queue)}
	for _, t := range l.holders {
		d.Holders = append(d.Holders, t.Origin)
	}
	return d
}
