package txn

import (
	"sync/atomic"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/service"
)

type lockMode uint8

const (
	unlocked lockMode = iota
	shared
	exclusive
)

// claim is what an outermost transaction knows of one lock.
type claim struct{ held, wanted lockMode }

// lockRequest takes its locks one after the other.
type lockRequest struct {
	tx     *transaction
	writer service.Writer
	call   Call // nil once it is answered
	names  [][]byte
	mode   lockMode
	place  int // in tx.locking
}

// Lock takes the locks, in order, for the outermost transaction. If the cluster
// refuses one, or gives no answer, that transaction is aborted.
func (h *Handle) Lock(w service.Writer, names [][]byte, isShared bool, call Call) {
	if err := kverr.CheckSize("lock name size", longestOf(names), limits.TableKey); err != nil {
		call.Done(nil, err)
		return
	}
	r := &lockRequest{tx: h.tx, writer: w, call: call, names: names, mode: exclusive}
	if isShared {
		r.mode = shared
	}
	h.transactional(call, func() {
		// A claim cannot be taken back once it is queued, so the right to wait comes first.
		if err := call.Wait(); err != nil {
			call.Done(nil, err)
			return
		}
		r.place = len(h.tx.locking)
		h.tx.locking = append(h.tx.locking, r)
		r.proceed()
	})
}

// proceed takes the remaining locks in order, and answers the request after the
// last. It keeps the serial queue for as long as each lock is free, so requests
// that the client pipelined behind this one run with the locks held. At a lock that
// is taken it returns, and acquire has it called again after the cluster's decision.
func (r *lockRequest) proceed() {
	o := r.tx.root
	for r.call != nil && len(r.names) > 0 {
		if o.isClosed() {
			o.top.abort() // a long list would keep the connection from closing
			return
		}
		name := string(r.names[0])
		r.names = r.names[1:]
		c, err := o.claim(name)
		if err != nil {
			r.finish(err)
			return
		}
		if c.held >= r.mode {
			continue
		}
		// A claim stays queued even if its request is cancelled, so it has its own charge.
		if err := o.hold(claimCost); err != nil {
			r.finish(err)
			return
		}
		decided := r.acquire(name, c)
		if !decided {
			return
		}
	}
	r.finish(nil)
}

// acquire asks the cluster for one lock, and blocks until the first news of it.
//
// If that news is the decision, acquire records it and returns true. If it is that
// the claim was queued behind another holder, acquire returns false, and the
// decision later continues the request on the serial queue. The two callbacks use
// heard to agree on which of them came first.
func (r *lockRequest) acquire(name string, c *claim) (decided bool) {
	o := r.tx.root
	o.mu.Lock()
	c.wanted = max(c.wanted, r.mode)
	o.mu.Unlock()

	var heard atomic.Bool
	prompt := make(chan error, 1) // closed if the claim is queued
	r.writer.Acquire(o.locks, name, r.mode == shared, func() {
		first := !heard.Swap(true)
		if first {
			close(prompt)
		}
	}, func(err error) {
		first := !heard.Swap(true)
		if first {
			prompt <- err
			return
		}
		o.queue.run(o.Session, func() {
			r.settle(c, err)
			r.proceed()
		})
	})
	err, decided := <-prompt
	if decided {
		r.settle(c, err)
	}
	return decided
}

// settle records the cluster's decision on a claim. An error aborts the outermost
// transaction. The call is detached before that, so that the client gets err and
// not the ErrHandle with which an abort answers waiting requests.
func (r *lockRequest) settle(c *claim, err error) {
	o := r.tx.root
	if !o.top.ended {
		o.held -= claimCost
		o.budget.Unhold(claimCost)
	}
	if err != nil {
		call := r.call
		r.call = nil
		o.top.abort()
		if call != nil {
			call.Done(nil, err)
		}
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	c.held = max(c.held, r.mode)
	if c.held >= c.wanted {
		c.wanted = unlocked
	}
}

// finish answers, and lets a commit that waited for it go on.
func (r *lockRequest) finish(err error) {
	if r.call == nil {
		return
	}
	r.call.Done(nil, err)
	r.call = nil
	t := r.tx
	last := len(t.locking) - 1
	t.locking[r.place] = t.locking[last]
	t.locking[r.place].place = r.place
	t.locking[last] = nil
	t.locking = t.locking[:last]
	if len(t.locking) == 0 && t.committing != nil {
		t.committing()
	}
}

// cancel answers, but leaves a queued claim to the outermost transaction.
func (r *lockRequest) cancel() {
	if r.call != nil {
		r.call.Done(nil, ErrHandle)
		r.call = nil
		r.names = nil // they share the request's memory, which is no longer charged
	}
}

func (o *outermost) claim(name string) (*claim, error) {
	if c := o.claims[name]; c != nil {
		return c, nil
	}
	// The name is kept here and in the lock table, and there with its keyspace.
	cost := lockCost + 2*stringCost(name) + stringCost(o.name)
	if o.claims == nil {
		cost += firstLockCost
	}
	if err := o.hold(cost); err != nil {
		return nil, err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.claims == nil {
		o.claims = map[string]*claim{}
	}
	o.claims[name] = &claim{}
	return o.claims[name], nil
}
