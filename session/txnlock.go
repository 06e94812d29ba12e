package session

import (
	"cmp"

	"github.com/tidwall/btree"

	"kvd/internal/kverr"
	"kvd/internal/sorted"
	"kvd/store"
)

// TxnLocks is the table of shared and exclusive locks that transactions hold
// until they end. A lock is granted in order of arrival, except that its holders
// never wait behind its queue. The zero value is an empty table.
//
// To queue, grant or drop one request takes logarithmic time, however many
// transactions hold the lock or wait for it. A command that has more of those to do
// than its batch's budget allows leaves the rest to a job.
type TxnLocks struct {
	// Transactions and locks are kept in the order of the saved state.
	txns  map[string]sorted.Map[uint64, *txn] // by origin and id; no tree is empty
	locks lockTree                            // only those that are held

	// visits counts the claims, holders and suspects that commands have looked at.
	// Tests read it. It differs between nodes, so no outcome may depend on it.
	visits int
}

// lockTree is a B-tree of locks by name. Package sorted says why it is an interface.
type lockTree interface {
	Len() int
	Get(named *lock) (l *lock, found bool)
	Set(l *lock) (old *lock, replaced bool)
	Delete(l *lock) (old *lock, deleted bool)
	Scan(yield func(*lock) bool)
}

type lockName struct{ keyspace, name string }

func compareLockNames(a, b lockName) int {
	if a.keyspace != b.keyspace {
		return cmp.Compare(a.keyspace, b.keyspace)
	}
	return cmp.Compare(a.name, b.name)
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
func (tl *TxnLocks) Acquire(b *store.Batch, fx *Effects, r Request) (queued bool) {
	ticket := Ticket{Origin: r.Txn.Origin, ID: r.ID}
	isNew := r.First && tl.findTxn(r.Txn) == nil
	if !isNew && !tl.Has(&b.View, r.Txn) {
		fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: ticket, Err: kverr.ErrLocksLost})
		return false
	}
	t := tl.ensureTxn(r.Txn, r.Began)
	l := tl.ensureLock(lockName{keyspace: r.Keyspace, name: r.Name})
	s := t.ensureStake(l)
	if l.queue == nil && l.accepts(s, r.Exclusive) && !t.isWaiting() {
		// This is the usual case, which needs neither a queue nor a search.
		s.hold(r.Exclusive)
		fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: ticket})
		return false
	}

	c := s.enqueue(r.ID, r.Exclusive)
	var ofHolders []*claim
	if s.holds() {
		ofHolders = append(ofHolders, c)
	}
	advanced := tl.serveQueue(b, fx, l, ofHolders)
	t.markHoldsWaiting()
	tl.breakDeadlocks(b, fx, append(advanced, t))
	return c.isQueued()
}

// Has reports whether the transaction still has its locks.
func (tl *TxnLocks) Has(v *store.View, id Ticket) bool {
	if tl.findTxn(id) == nil {
		return false
	}
	_, ended := v.JobProgress(releaseJob(id))
	return !ended
}

// Origins returns the nodes that have transactions in the table.
func (tl *TxnLocks) Origins() map[string]bool {
	origins := map[string]bool{}
	for origin := range tl.txns {
		origins[origin] = true
	}
	return origins
}

// Release ends a transaction. Its waiting requests fail with ErrLocksLost.
func (tl *TxnLocks) Release(b *store.Batch, fx *Effects, id Ticket) {
	if !tl.Has(&b.View, id) {
		return
	}
	advanced := tl.end(b, fx, tl.findTxn(id), kverr.ErrLocksLost)
	tl.breakDeadlocks(b, fx, advanced)
}

// Evict ends every transaction of a node that is gone, in the order of their ids.
func (tl *TxnLocks) Evict(b *store.Batch, fx *Effects, origin string) {
	if ofOrigin := tl.txns[origin]; ofOrigin != nil {
		last, _, _ := ofOrigin.Max()
		tl.evictBetween(b, fx, origin, 0, last)
	}
}

func (tl *TxnLocks) findTxn(id Ticket) *txn {
	ofOrigin := tl.txns[id.Origin]
	if ofOrigin == nil {
		return nil
	}
	t, _ := ofOrigin.Get(id.ID)
	return t
}

// ensureTxn returns the transaction, which it adds if it is new.
func (tl *TxnLocks) ensureTxn(id Ticket, began int64) *txn {
	if t := tl.findTxn(id); t != nil {
		return t
	}
	if tl.txns == nil {
		tl.txns = map[string]sorted.Map[uint64, *txn]{}
	}
	if tl.txns[id.Origin] == nil {
		tl.txns[id.Origin] = sorted.NewMap[uint64, *txn]()
	}
	t := &txn{Ticket: id, began: began}
	tl.txns[id.Origin].Set(id.ID, t)
	return t
}

func (tl *TxnLocks) removeTxn(t *txn) {
	ofOrigin := tl.txns[t.Origin]
	ofOrigin.Delete(t.ID)
	if ofOrigin.Len() == 0 {
		delete(tl.txns, t.Origin)
	}
}

func (tl *TxnLocks) findLock(name lockName) (l *lock, found bool) {
	if tl.locks == nil {
		return nil, false
	}
	return tl.locks.Get(&lock{lockName: name})
}

// ensureLock returns the lock, which it adds if it is new.
func (tl *TxnLocks) ensureLock(name lockName) *lock {
	if tl.locks == nil {
		less := func(a, b *lock) bool { return compareLockNames(a.lockName, b.lockName) < 0 }
		tl.locks = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	}
	fresh := &lock{lockName: name}
	if l, found := tl.locks.Get(fresh); found {
		return l
	}
	tl.locks.Set(fresh)
	return fresh
}

func (tl *TxnLocks) countLocks() int {
	if tl.locks == nil {
		return 0
	}
	return tl.locks.Len()
}

// allLocks yields the locks by name.
func (tl *TxnLocks) allLocks(yield func(*lock) bool) {
	if tl.locks != nil {
		tl.locks.Scan(yield)
	}
}

// HoldersListed bounds TxnLock.Origins.
const HoldersListed = 8

// TxnLock describes one lock of the table.
type TxnLock struct {
	Keyspace, Name   string
	Exclusive        bool
	Holders, Waiters int
	// Origins has the origin of each of the first holders.
	Origins []string
}

// List describes the first locks by name, up to limit, and counts them all.
func (tl *TxnLocks) List(limit int) (locks []TxnLock, total int) {
	for l := range tl.allLocks {
		if len(locks) == limit {
			break
		}
		locks = append(locks, l.describe())
	}
	return locks, tl.countLocks()
}

func (l *lock) describe() TxnLock {
	d := TxnLock{
		Keyspace: l.keyspace, Name: l.name, Exclusive: l.exclusive,
		Holders: l.holders.len, Waiters: l.countClaims(),
	}
	for s := range l.holders.all() {
		if len(d.Origins) == HoldersListed {
			break
		}
		d.Origins = append(d.Origins, s.txn.Origin)
	}
	return d
}
