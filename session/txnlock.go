package session

import (
	"cmp"
	"maps"
	"slices"

	"kvd/internal/kverr"
)

// TxnLocks is the table of shared and exclusive locks that transactions hold
// until they end. The zero value is empty.
type TxnLocks struct {
	txns  map[Ticket]*txn
	locks map[lockName]*lock
}

type lockName struct{ keyspace, name string }

type txn struct {
	Ticket
	began int64
	locks []*lock // held or wanted
	waits int
}

type lock struct {
	lockName
	holders   []*txn
	exclusive bool // the mode in which it is held
	queue     []claim
}

type claim struct {
	txn       *txn
	id        uint64 // of the request, at the transaction's origin
	exclusive bool
}

// Request asks for one lock.
type Request struct {
	Txn Ticket
	// ID makes, with the transaction's origin, the ticket that an Outcome will end.
	ID uint64
	// Began orders transactions: the latest of a deadlock is its victim.
	Began int64
	// First is set in a transaction's first request. Without it an unknown
	// transaction is one that has lost its locks.
	First          bool
	Keyspace, Name string
	Exclusive      bool
}

// Acquire grants or queues a request, and reports whether it has to wait.
func (tl *TxnLocks) Acquire(fx *Effects, r Request) (queued bool) {
	if !r.First && !tl.Has(r.Txn) {
		fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: Ticket{r.Txn.Origin, r.ID}, Err: kverr.ErrLocksLost})
		return false
	}
	t, l := tl.txn(r.Txn, r.Began), tl.lock(lockName{r.Keyspace, r.Name})
	if !l.involves(t) {
		t.locks = append(t.locks, l)
	}
	c := claim{t, r.ID, r.Exclusive}
	l.queue = append(l.queue, c)
	t.waits++
	tl.breakDeadlocks(fx, append(l.admit(fx), t))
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
	if t := tl.txns[id]; t != nil {
		tl.breakDeadlocks(fx, tl.end(fx, t, kverr.ErrLocksLost))
	}
}

// Evict ends every transaction of a node that is gone.
func (tl *TxnLocks) Evict(fx *Effects, origin string) {
	for _, id := range slices.SortedFunc(maps.Keys(tl.txns), compareTickets) {
		if id.Origin == origin {
			tl.Release(fx, id)
		}
	}
}

func compareTickets(a, b Ticket) int {
	return cmp.Or(cmp.Compare(a.Origin, b.Origin), cmp.Compare(a.ID, b.ID))
}

func (tl *TxnLocks) txn(id Ticket, began int64) *txn {
	if tl.txns == nil {
		tl.txns, tl.locks = map[Ticket]*txn{}, map[lockName]*lock{}
	}
	if tl.txns[id] == nil {
		tl.txns[id] = &txn{Ticket: id, began: began}
	}
	return tl.txns[id]
}

func (tl *TxnLocks) lock(name lockName) *lock {
	if tl.locks[name] == nil {
		tl.locks[name] = &lock{lockName: name}
	}
	return tl.locks[name]
}

// end removes t and returns the transactions that may have joined a deadlock by it.
func (tl *TxnLocks) end(fx *Effects, t *txn, cause error) (suspects []*txn) {
	delete(tl.txns, t.Ticket)
	for _, l := range t.locks {
		l.holders = slices.DeleteFunc(l.holders, func(h *txn) bool { return h == t })
		l.queue = slices.DeleteFunc(l.queue, func(c claim) bool {
			if c.txn == t {
				c.finish(fx, cause)
			}
			return c.txn == t
		})
	}
	for _, l := range t.locks {
		suspects = append(suspects, l.admit(fx)...)
		if len(l.holders) == 0 {
			delete(tl.locks, l.lockName)
		}
	}
	return suspects
}

func (c claim) finish(fx *Effects, err error) {
	c.txn.waits--
	fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: Ticket{c.txn.Origin, c.id}, Err: err})
}

func (l *lock) heldBy(t *txn) bool { return slices.Contains(l.holders, t) }

func (l *lock) involves(t *txn) bool {
	return l.heldBy(t) || slices.ContainsFunc(l.queue, func(c claim) bool { return c.txn == t })
}

// admit grants what can be granted. A holder never waits behind the queue: its
// further claims are met at once or, as upgrades, moved to the front. admit
// returns the transactions that advanced, since more others may now wait for them.
func (l *lock) admit(fx *Effects) (advanced []*txn) {
	for {
		var upgrades, others []claim
		for _, c := range l.queue {
			switch {
			case !l.heldBy(c.txn):
				others = append(others, c)
				continue
			case !c.exclusive || len(l.holders) == 1:
				l.exclusive = l.exclusive || c.exclusive
				c.finish(fx, nil)
			default:
				upgrades = append(upgrades, c)
			}
			advanced = append(advanced, c.txn)
		}
		granted := false
		for len(upgrades) == 0 && len(others) > 0 && !l.heldBy(others[0].txn) {
			c := others[0]
			if len(l.holders) > 0 && (l.exclusive || c.exclusive) {
				break
			}
			l.holders, l.exclusive = append(l.holders, c.txn), c.exclusive
			c.finish(fx, nil)
			others, granted, advanced = others[1:], true, append(advanced, c.txn)
		}
		l.queue = append(upgrades, others...)
		if !granted {
			return advanced
		}
	}
}
