package session

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// A waiter is a queued request for a file lock: the value of a kindQueue entry.
type waiter struct {
	ticket  Ticket
	session string
	value   []byte // what the file is to hold
}

func (q waiter) encode() []byte {
	buf := appendTicket(nil, q.ticket)
	buf = codec.AppendBytes(buf, q.session)
	return append(buf, q.value...)
}

// decodeWaiter reverses encode. The value aliases data.
func decodeWaiter(data []byte) waiter {
	in := codec.NewReader(data)
	return waiter{ticket: readTicket(&in), session: in.Text(), value: in.Rest()}
}

// Lock creates the file of a valid op, at once or when its turn comes, and
// reports whether the ticket has to wait. Either way an Outcome ends the ticket,
// unless it is withdrawn.
func (w *TreeWriter) Lock(
	b *store.Batch, fx *Effects, t Ticket, op tree.Op, quota int64,
) (queued bool) {
	op.Action = tree.Set
	op.Cas = tree.Missing
	if !w.isHandingOver(b, op.Path) {
		taken := w.tryLock(b, fx, t, &op, quota)
		if !taken {
			return false
		}
	}
	w.enqueue(b, op.Path, waiter{ticket: t, session: op.Session, value: op.Value})
	return true
}

// isHandingOver reports whether a job is still looking for the next holder of
// path. A new request must not overtake the queue meanwhile.
func (w *TreeWriter) isHandingOver(b *store.Batch, path string) bool {
	_, ok := b.JobProgress(store.Job(jobGrant + path))
	return ok
}

// tryLock tries to create the file. If that is taken already, it does nothing.
// Otherwise it ends the ticket, with the lock or with an error.
func (w *TreeWriter) tryLock(
	b *store.Batch, fx *Effects, t Ticket, op *tree.Op, quota int64,
) (taken bool) {
	op.Plain = true // a lock is no session, wherever its file is
	_, err := w.apply(b, fx, op, quota)
	if errors.Is(err, kverr.ErrCASMismatch) {
		return true
	}
	outcome := Outcome{Ticket: t, Err: err}
	if err == nil {
		outcome.Rev = b.Rev()
	}
	fx.Outcomes = append(fx.Outcomes, outcome)
	return false
}

// enqueue puts a waiter at the end of the queue for path.
func (w *TreeWriter) enqueue(b *store.Batch, path string, q waiter) {
	w.Withdraw(b, q.ticket) // a ticket is in one queue at most
	w.arrivals++
	queueKey := entryKey(kindQueue, path, sortable(w.arrivals))
	b.PutUnversioned(queueKey, q.encode())
	b.PutUnversioned(ticketKey(q.ticket), queueKey)
	if w.waiting == nil {
		w.waiting = map[string]int{}
	}
	w.waiting[q.ticket.Origin]++
}

// grant serves the queue for path from its front, until the file is taken or
// the queue is empty. A job goes on with that if the budget runs out first.
func (w *TreeWriter) grant(b *store.Batch, fx *Effects, path string) {
	job := store.Job(jobGrant + path)
	for len(w.waiting) > 0 {
		c, _ := scanGroup(&b.View, kindQueue, path)
		if !c.Next() {
			break
		}
		paid := b.Budget.TakeReply(len(path) + len(c.Item().Value))
		if !paid && isHeld(&b.View, path) {
			break // its release goes on with the queue
		}
		if !paid {
			b.PutJob(job, nil)
			return
		}
		taken := w.serve(b, fx, path, decodeWaiter(c.Item().Value), arrivalOf(c.Key()))
		if taken {
			break
		}
	}
	b.EndJob(job)
}

func isHeld(v *store.View, path string) bool {
	file, err := tree.Get(v, path)
	return err == nil && file.Rev != tree.Missing
}

// serve gives the lock at path to the first waiter, unless it is taken. A waiter
// whose write fails, say because its session has ended, gets that error. The
// quota does not apply to one that has waited.
func (w *TreeWriter) serve(
	b *store.Batch, fx *Effects, path string, first waiter, arrival uint64,
) (taken bool) {
	eviction, isEvicting := b.JobProgress(store.Job(jobEvict + first.ticket.Origin))
	if isEvicting && arrival <= decodeProgress(eviction).upTo {
		w.failWaiter(b, fx, first.ticket)
		return false
	}
	op := tree.Op{
		Action:  tree.Set,
		Path:    path,
		Cas:     tree.Missing,
		Value:   bytes.Clone(first.value),
		Session: first.session,
	}
	taken = w.tryLock(b, fx, first.ticket, &op, math.MaxInt64)
	if !taken {
		w.Withdraw(b, first.ticket)
	}
	return taken
}

// arrivalOf returns the arrival number in the key of a kindQueue entry.
func arrivalOf(queueKey []byte) uint64 {
	const size = 8
	return binary.BigEndian.Uint64(queueKey[len(queueKey)-size:])
}

// Withdraw takes the ticket out of its queue, if it is in one.
func (w *TreeWriter) Withdraw(b *store.Batch, t Ticket) {
	key := ticketKey(t)
	queueKey, ok := b.GetUnversioned(key)
	if !ok {
		return
	}
	b.DeleteUnversioned(queueKey)
	b.DeleteUnversioned(key)
	w.waiting[t.Origin]--
	if w.waiting[t.Origin] == 0 {
		delete(w.waiting, t.Origin)
	}
}

// Evict fails every waiter of a node that is gone, with ErrUnavailable. Those that
// do not fit the budget are left to a job, and get no lock meanwhile.
func (w *TreeWriter) Evict(b *store.Batch, fx *Effects, origin string) {
	w.failWaiters(b, fx, origin, progress{upTo: w.arrivals})
}

func (w *TreeWriter) failWaiters(b *store.Batch, fx *Effects, origin string, p progress) {
	runJob(b, store.Job(jobEvict+origin), kindTicket, origin, p, func(id string) bool {
		t := Ticket{Origin: origin, ID: binary.BigEndian.Uint64([]byte(id))}
		queueKey, _ := b.GetUnversioned(ticketKey(t))
		entry, _ := b.GetUnversioned(queueKey)
		if !b.Budget.TakeReply(len(queueKey) + len(entry)) {
			return false
		}
		if arrivalOf(queueKey) <= p.upTo {
			w.failWaiter(b, fx, t)
		}
		return true
	})
}

func (w *TreeWriter) failWaiter(b *store.Batch, fx *Effects, t Ticket) {
	w.Withdraw(b, t)
	fx.Outcomes = append(fx.Outcomes, Outcome{Ticket: t, Err: kverr.ErrUnavailable})
}

// HasWaiters reports whether any ticket of origin is queued.
func (w *TreeWriter) HasWaiters(origin string) bool { return w.waiting[origin] > 0 }

// Waiters yields the requests that wait for a file lock, by path and then in
// their turn, until yield returns false. A request may have no session.
func Waiters(v *store.View, yield func(path, origin, session string) bool) {
	c := v.ScanUnversioned([]byte{kindQueue}, []byte{kindQueue + 1})
	for c.Next() {
		path, _, _ := bytes.Cut(c.Key()[1:], []byte{0})
		q := decodeWaiter(c.Item().Value)
		if !yield(string(path), q.ticket.Origin, q.session) {
			return
		}
	}
}
