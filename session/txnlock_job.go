package session

import (
	"slices"

	"kvd/internal/codec"
	"kvd/store"
)

// The kinds of store.Job that TxnLocks leaves when an entry's budget runs out. They
// are part of the store's format.
//
// A transaction with a jobRelease has ended: it has no claims and can make none. It
// stays in the table as the holder of the locks that it has yet to pass on.
const (
	jobRelease   = 'R' // ticket -> nothing; passes on the locks of a transaction
	jobAdmit     = 'A' // lock name -> nothing; grants a lock to the next shared claims
	jobEvictTxns = 'V' // origin -> the first and last id; ends the transactions of a node
)

func releaseJob(id Ticket) store.Job { return store.Job(appendTicket([]byte{jobRelease}, id)) }
func admitJob(n lockName) store.Job  { return store.Job(appendLockName([]byte{jobAdmit}, n)) }

func evictTxnsJob(origin string) store.Job {
	return store.Job(codec.AppendBytes([]byte{jobEvictTxns}, origin))
}

// IsTxnLockJob reports whether job is one for TxnLocks.Resume.
func IsTxnLockJob(job store.Job) bool {
	return job[0] == jobRelease || job[0] == jobAdmit || job[0] == jobEvictTxns
}

// Resume goes on with one of the table's jobs, for as long as the batch's budget lasts.
func (tl *TxnLocks) Resume(b *store.Batch, fx *Effects, job store.Job, progress []byte) {
	subject := codec.NewReader([]byte(job[1:]))
	switch job[0] {
	case jobRelease:
		t := tl.findTxn(readTicket(&subject))
		advanced := tl.passLocksOn(b, fx, t)
		if len(t.stakes) == 0 {
			b.EndJob(job)
		}
		tl.breakDeadlocks(b, fx, advanced)
	case jobAdmit:
		tl.resumeAdmitting(b, fx, readLockName(&subject))
	case jobEvictTxns:
		ids := codec.NewReader(progress)
		first := ids.Uint()
		last := ids.Uint()
		tl.evictBetween(b, fx, subject.Text(), first, last)
	}
}

// resumeAdmitting goes on with a jobAdmit.
func (tl *TxnLocks) resumeAdmitting(b *store.Batch, fx *Effects, name lockName) {
	l, found := tl.findLock(name)
	if !found { // other commands serve the queue too
		b.EndJob(admitJob(name))
		return
	}
	suspects := tl.serveQueue(b, fx, l, nil)
	if l.nextHolder() == nil {
		b.EndJob(admitJob(name))
		suspects = append(suspects, tl.suspectHolders(l)...)
	}
	tl.breakDeadlocks(b, fx, suspects)
}

// end fails t's queued claims with cause, and passes its locks on. It returns the
// transactions that advanced by that; see serveQueue.
func (tl *TxnLocks) end(b *store.Batch, fx *Effects, t *txn, cause error) (advanced []*txn) {
	waited := t.waitingStakes()
	for _, s := range waited {
		for c := range s.wait.claims.all() {
			tl.finish(fx, c, cause)
		}
	}
	advanced = tl.passLocksOn(b, fx, t)
	if len(t.stakes) == 0 {
		return advanced
	}

	// The job is left only the locks that t holds. The queues that it has left move now.
	for _, s := range waited {
		if s.order < t.stakes[0].order {
			continue
		}
		if !s.holds() {
			s.drop()
		}
		advanced = append(advanced, tl.serveQueue(b, fx, s.lock, nil)...)
	}
	t.stakes = slices.DeleteFunc(t.stakes, func(s *stake) bool { return !s.holds() })
	t.byLock = nil
	if len(t.stakes) == 0 {
		tl.removeTxn(t)
	} else {
		b.PutJob(releaseJob(t.Ticket), nil)
	}
	return advanced
}

// passLocksOn drops the stakes of a transaction that has ended, in order, while the
// budget lasts. With the last it removes the transaction.
func (tl *TxnLocks) passLocksOn(b *store.Batch, fx *Effects, t *txn) (advanced []*txn) {
	for len(t.stakes) > 0 {
		s := t.stakes[0]
		paid := b.Budget.Take(len(s.lock.name))
		if !paid {
			return advanced
		}
		t.stakes[0] = nil
		t.stakes = t.stakes[1:]
		s.drop()
		advanced = append(advanced, tl.serveQueue(b, fx, s.lock, nil)...)
		if s.lock.holders.len == 0 {
			tl.locks.Delete(s.lock)
		}
	}
	tl.removeTxn(t)
	return advanced
}

// evictBetween releases the transactions of origin whose ids are from first to last.
// Until its turn, each of them still has its locks.
func (tl *TxnLocks) evictBetween(b *store.Batch, fx *Effects, origin string, first, last uint64) {
	job := evictTxnsJob(origin)
	for t := tl.firstTxnFrom(origin, first); t != nil && t.ID <= last; {
		paid := b.Budget.Take(0)
		if !paid {
			b.PutJob(job, codec.AppendUints(nil, t.ID, last))
			return
		}
		tl.Release(b, fx, t.Ticket)
		if t.ID == last {
			break
		}
		t = tl.firstTxnFrom(origin, t.ID+1)
	}
	b.EndJob(job)
}

func (tl *TxnLocks) firstTxnFrom(origin string, id uint64) (first *txn) {
	if ofOrigin := tl.txns[origin]; ofOrigin != nil {
		ofOrigin.Ascend(id, func(_ uint64, t *txn) bool {
			first = t
			return false
		})
	}
	return first
}
