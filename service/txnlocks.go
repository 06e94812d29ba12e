package service

import (
	"sync"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/raftfsm/machine"
	"kvd/session"
	"kvd/store"
	"kvd/store/table"
)

// Locks are the locks of one outermost table transaction. They exclude the
// transactions of every node. They end by Writer.CommitTxn, Confirm or Release.
type Locks struct {
	service  *Service
	caller   *Caller
	keyspace string
	began    int64

	mu    sync.Mutex
	txn   uint64 // the id of the transaction in the cluster; 0 until the first Acquire
	ended bool
}

// NewLocks costs nothing until Acquire. Call it when the transaction begins: of
// the transactions in a deadlock, the one that began last is the victim.
func (r Reader) NewLocks(keyspace string) *Locks {
	began := time.Now().UnixNano()
	return &Locks{service: r.service, caller: r.caller, keyspace: keyspace, began: began}
}

// Acquire adds a lock to l, and calls done once it is held. If the request has to
// wait it may first call queued, which may be nil. After any error but ErrTooLarge,
// such as ErrDeadlock, all of l is gone and the transaction must be aborted.
func (w Writer) Acquire(l *Locks, name string, shared bool, queued func(), done func(error)) {
	s := w.service
	if err := kverr.CheckSize("lock name size", len(name), limits.TableKey); err != nil {
		done(err)
		return
	}
	t := &ticket{done: func(_ store.Revision, err error) { done(err) }}
	t.withdraw = func() {
		s.tickets.forget(t.id)
		l.Release()
	}

	// Proposing under l.mu keeps this request ahead of the commit or release in the log.
	l.mu.Lock()
	if l.ended {
		l.mu.Unlock()
		done(kverr.ErrLocksLost)
		return
	}
	defer l.mu.Unlock()
	first := l.txn == 0
	if first {
		l.txn = s.tickets.beginTxn()
	}
	s.tickets.add(t)
	request := machine.Acquire{
		Txn: session.Ticket{ID: l.txn}, ID: t.id, Began: l.began, First: first,
		Keyspace: l.keyspace, Name: name, Exclusive: !shared,
	}
	s.node.Propose(request, func(r machine.Result) {
		switch {
		case r.Err != nil:
			// A refusal can come before Propose returns, and abandoning takes l.mu.
			go s.tickets.abandon(t, r.Err)
		case r.Queued && queued != nil && s.tickets.isWaiting(t):
			queued()
		}
	})
}

// Confirm commits a transaction that has written nothing, and so needs no right to
// write. It releases the locks, and fails with ErrLocksLost unless they were held
// to the end, which only the cluster can tell.
func (l *Locks) Confirm() error {
	empty := &table.Commit{Keyspace: l.keyspace}
	return l.caller.commitAndWait(empty, empty.Sorted, l)
}

// endWith calls commit with the id of the transaction, or with 0 if it has asked for no
// lock or l is nil. commit must log a command that releases the locks, and return its
// result. After an error it may have logged none, so the locks are then released here.
func (l *Locks) endWith(commit func(txn uint64) error) error {
	if l == nil {
		return commit(0)
	}
	txn, err := l.end()
	if err != nil {
		return err
	}
	err = commit(txn)
	s := l.service
	switch {
	case txn == 0:
	case err != nil:
		s.proposeUntilApplied(machine.Release(txn), s.tickets.endTxn)
	default:
		s.tickets.endTxn()
	}
	return err
}

// Release frees the locks, in the background. Requests that still wait fail
// with ErrLocksLost. It may be called more than once, and after a commit.
func (l *Locks) Release() {
	txn, _ := l.end() // locks that have ended give 0
	if txn != 0 {
		l.caller.proposeUntilApplied(machine.Release(txn), l.service.tickets.endTxn)
	}
}

// end returns the transaction to release, or 0 if it never asked for a lock.
func (l *Locks) end() (txn uint64, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended {
		return 0, kverr.ErrLocksLost
	}
	l.ended = true
	return l.txn, nil
}
