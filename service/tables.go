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

// RegisterKeyspace creates a keyspace unless it exists.
func (s *Service) RegisterKeyspace(name string, done func(error)) {
	if err := table.CheckName(name); err != nil {
		done(err)
		return
	}
	s.node.Propose(machine.Register(name), func(r machine.Result) { done(r.Err) })
}

// Commit applies c atomically. It fails with ErrConflict if a watch fired, and
// with ErrLocksLost if locks, which may be nil, were freed because this node
// was taken for dead. Whatever the result, the locks are released.
func (s *Service) Commit(c *table.Commit, locks *Locks, done func(error)) {
	err := c.Validate()
	if err != nil && locks != nil {
		locks.Release()
	}
	var txn uint64
	if err == nil && locks != nil {
		txn, err = locks.end()
	}
	if err != nil {
		done(err)
		return
	}
	s.node.Propose(machine.Commit{Commit: c, Txn: txn}, func(r machine.Result) {
		switch {
		case txn == 0:
		case inDoubt(r.Err):
			s.insist(machine.Release(txn), s.tickets.endTxn)
		default:
			s.tickets.endTxn()
		}
		done(r.Err)
	})
}

// Locks are the locks of one outermost transaction, shared by all nodes.
type Locks struct {
	service  *Service
	keyspace string
	began    int64

	mu    sync.Mutex
	txn   uint64 // 0 until the first Acquire
	ended bool
}

// NewLocks costs nothing until Acquire. Call it at BEGIN: of a deadlock's
// transactions, the one that was made last is the victim.
func (s *Service) NewLocks(keyspace string) *Locks {
	return &Locks{service: s, keyspace: keyspace, began: time.Now().UnixNano()}
}

// Acquire calls done once the lock is held. If the request has to wait it may
// first call queued, which may be nil. After any error but ErrTooLarge, such as
// ErrDeadlock, the transaction's locks are gone and it must be aborted.
func (l *Locks) Acquire(name string, shared bool, queued func(), done func(error)) {
	s := l.service
	if err := kverr.CheckSize("lock name size", len(name), limits.TableKey); err != nil {
		done(err)
		return
	}
	t := &ticket{done: func(_ store.Revision, err error) { done(err) }}
	t.withdraw = func() {
		s.tickets.forget(t.id)
		l.Release()
	}
	// The lock keeps this request ahead of the commit or release in the log.
	l.mu.Lock()
	if l.ended {
		l.mu.Unlock()
		done(kverr.ErrLocksLost)
		return
	}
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
		if r.Err != nil {
			go s.tickets.abandon(t, r.Err) // a refusal can come on the spot, under l.mu
		} else if r.Queued && queued != nil && s.tickets.isWaiting(t) {
			queued()
		}
	})
	l.mu.Unlock()
}

// Release frees the locks, in the background. Requests that still wait fail
// with ErrLocksLost. It may be called more than once, and after Commit.
func (l *Locks) Release() {
	if txn, _ := l.end(); txn != 0 {
		l.service.insist(machine.Release(txn), l.service.tickets.endTxn)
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

// Subscribe hears the topics that are announced in a keyspace on any node: one
// call of deliver per commit, before a later Linearize completes. gap says that
// some may have been missed, as the node was cut off or installed a snapshot.
// Neither may block or change topics. After cancel, a call may still be under way.
func (s *Service) Subscribe(keyspace string, deliver func(topics []string), gap func()) (cancel func()) {
	s.node.ExpectCommits()
	return s.topics.add(keyspace, &subscriber{deliver, gap})
}
