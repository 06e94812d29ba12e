package txn

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/service"
	"kvd/store"
	"kvd/store/table"
)

// outermost is what an outermost transaction shares with its descendants.
type outermost struct {
	*keyspace
	queue serialQueue
	top   *transaction
	began time.Time

	failed      atomic.Bool // it is about to be aborted; see Handle.Fail
	abortQueued atomic.Bool // by Handle.AbortTransactions, which queues no second abort

	locks      *service.Locks
	watches    []table.Watch
	watchBytes int
	held       int // of the budget, for watches, locks and claims

	// Other goroutines read claims and top.pending, so the serial queue changes
	// them under mu.
	mu     sync.Mutex
	claims map[string]*claim
}

// transaction is one level of nesting. The levels form a chain, because a
// transaction has at most one open child.
//
// A child starts with its parent's pending writes. Its commit replaces
// the parent's writes with its own, and its abort drops its own. Only the commit
// of the outermost level sends writes to the cluster. Locks and watches belong to
// the outermost level, so they outlast the child that asked for them.
type transaction struct {
	root          *outermost
	parent, child *transaction
	depth         int
	id            int64 // unique in the cluster
	handle        int64

	// isolated is the highest repeatable-read level from this one up, if any.
	// Its snapshot is taken at the first read.
	isolated *transaction
	snapshot atomic.Pointer[store.Snapshot]

	pending *pending
	held    charges

	parked     []parked       // requests that wait for the child to end
	locking    []*lockRequest // waiting for a lock, in no order
	awaits     awaits         // nil until its first Await
	committing func()         // set by a commit, which runs it once locking is empty
	commitCall Call
	ended      bool
}

// parked is a request that waits for its transaction's child to end.
//
// A child's commit replaces the parent's pending writes, so a write that the
// parent made meanwhile would be lost. Such requests, and the begin of a second
// child, are therefore parked, and resume runs them in their order of arrival.
type parked struct {
	call    Call
	isBegin bool
	run     func()
}

func (k *keyspace) begin(repeatable bool, call Call) {
	if err := k.budget.Hold(outermostCost); err != nil {
		call.Done(nil, err)
		return
	}
	o := &outermost{keyspace: k, began: time.Now(), locks: call.Reader().NewLocks(k.name)}
	o.top = &transaction{root: o, depth: 1, pending: nothingPending}
	k.meter.add([counters]int64{transactions: 1})
	k.mu.Lock()
	if k.open == nil {
		k.open = map[*outermost]struct{}{}
	}
	k.open[o] = struct{}{}
	k.mu.Unlock()
	o.top.open(repeatable, call)
}

func (t *transaction) beginChild(repeatable bool, call Call) {
	if err := kverr.CheckSize("the depth of nested transactions", t.depth+1, limits.TxnDepth); err != nil {
		call.Done(nil, err)
		return
	}
	if err := t.root.budget.Hold(childCost); err != nil {
		call.Done(nil, err)
		return
	}
	t.child = &transaction{
		root:     t.root,
		parent:   t,
		depth:    t.depth + 1,
		isolated: t.isolated,
		pending:  t.pending,
	}
	t.child.open(repeatable, call)
}

func (t *transaction) open(repeatable bool, call Call) {
	if repeatable && t.isolated == nil {
		t.isolated = t
	}
	t.root.registry.enrol(t)
	var err error
	t.handle, err = t.root.handles.Add(&Handle{t.root.keyspace, t})
	if err != nil {
		t.end()
		call.Done(nil, err)
		return
	}
	call.Done(ID(t.handle), nil)
}

// prepareRead returns nil if the read will need no round.
func (t *transaction) prepareRead(reader service.Reader) *round {
	if t.isolated != nil && t.isolated.snapshot.Load() != nil {
		return nil
	}
	return startRound(reader)
}

func (t *transaction) read(r *round, read func(Source) error) error {
	src := Source{keyspace: t.root.name, over: t.pending}
	if t.pending.cells.len == 0 {
		src.over = nil
	}
	if t.isolated == nil {
		return readPinned(src, r, read)
	}
	if t.isolated.snapshot.Load() == nil {
		snapshot, err := r.pin()
		if err != nil {
			return err
		}
		t.isolated.snapshot.Store(snapshot)
	}
	src.snapshot = t.isolated.snapshot.Load()
	return read(src)
}

// commit aborts t's open child, if any, and commits t once none of its lock
// requests is waiting. Aborting the child runs the parked requests, so their
// writes are part of the commit. Parked begins are refused first, because each
// would open another child and leave the requests behind it parked.
func (t *transaction) commit(w *service.Writer, call Call) {
	t.parked = slices.DeleteFunc(t.parked, func(p parked) bool {
		if p.isBegin {
			p.call.Done(nil, ErrHandle)
		}
		return p.isBegin
	})
	if t.child != nil {
		t.child.abort()
	}
	if t.ended { // one of the parked requests has failed
		call.Done(nil, ErrHandle)
		return
	}
	t.commitCall = call
	t.committing = func() {
		t.commitCall = nil
		if t.parent != nil {
			t.commitChild(call)
		} else {
			t.commitOutermost(w, call)
		}
	}
	if len(t.locking) == 0 {
		t.committing()
		return
	}
	if err := call.Wait(); err != nil {
		t.commitCall = nil
		t.root.top.abort() // or a parent could commit without this level's writes
		call.Done(nil, err)
	}
}

func (t *transaction) commitChild(call Call) {
	t.parent.adopt(t.pending, t.held)
	t.held = charges{}
	t.end()
	call.Done(nil, nil)
	t.parent.resume()
}

func (t *transaction) commitOutermost(w *service.Writer, call Call) {
	err := t.root.submitPending(w)
	t.end()
	call.Done(nil, err)
}

// submitPending sends the transaction to the cluster and waits for the outcome.
func (o *outermost) submitPending(w *service.Writer) error {
	pending := o.top.pending
	c := table.Commit{Keyspace: o.name, Topics: pending.topicList()}
	if pending.cells.len > 0 {
		c.Watches = o.watches
	}
	var locks *service.Locks
	if len(o.claims) > 0 {
		locks = o.locks
	}
	switch {
	case pending.nodes() == 0 && locks == nil:
		return nil
	case pending.nodes() == 0:
		return locks.Confirm()
	case w == nil:
		return kverr.ErrDenied
	}
	o.meter.countWrite(pending.writes)
	return w.CommitTxn(c, pending.writes, locks)
}

// abort ends t and its descendants, and cancels what waits on them.
func (t *transaction) abort() {
	if t.ended {
		return
	}
	for _, p := range t.parked {
		p.call.Done(nil, ErrHandle)
	}
	t.parked = nil
	if t.child != nil {
		t.child.abort()
	}
	for _, r := range t.locking {
		r.cancel()
	}
	if t.commitCall != nil {
		t.commitCall.Done(nil, ErrHandle)
	}
	t.locking = nil
	t.commitCall = nil
	t.root.hub.cancel(t.root.keyspace, t.awaits)
	t.end()
	if t.parent != nil {
		t.parent.resume()
	}
}

// resume runs the requests that waited for a child, up to the next child.
func (t *transaction) resume() {
	for t.child == nil && len(t.parked) > 0 {
		next := t.parked[0]
		t.parked[0] = parked{}
		t.parked = t.parked[1:]
		next.run()
		t.root.abortIfFailed()
	}
}

// end gives back everything that t holds.
func (t *transaction) end() {
	o := t.root
	t.ended = true
	o.handles.Remove(t.handle)
	t.adopt(nothingPending, charges{})
	if snapshot := t.snapshot.Load(); snapshot != nil {
		snapshot.Release()
	}
	if t.parent != nil {
		t.parent.child = nil
		o.budget.Unhold(childCost)
		return
	}
	o.locks.Release()
	o.budget.Unhold(outermostCost + o.held)
	o.registry.remove(o)
	o.keyspace.mu.Lock()
	defer o.keyspace.mu.Unlock()
	delete(o.open, o)
	if len(o.open) == 0 {
		o.open = nil // an empty map keeps the memory of its largest size
	}
}
