package txn

import "errors"

// Some errors abort the outermost transaction. A client may have pipelined more
// requests behind the one that failed, its commit among them, and those are on the
// serial queue already. An abort that joined the queue would come too late. So a failure
// marks the transaction, and no request runs on a transaction that has the mark.

// Fail aborts the outermost transaction of a transaction handle, before any request
// that has yet to run. It may be called on any goroutine.
func (h *Handle) Fail() {
	if h.tx == nil {
		return
	}
	o := h.tx.root
	o.failed.Store(true)
	o.queue.run(o.Session, o.abortIfFailed)
}

// abortIfFailed carries out a Fail. It must run on the serial queue.
func (o *outermost) abortIfFailed() {
	if o.failed.Load() {
		o.top.abort()
	}
}

// Refuse answers a request with cause and aborts the outermost transaction, both after
// the handle's earlier requests. A handle that has ended by then aborts nothing.
func (h *Handle) Refuse(cause error, call Call) {
	if h.tx == nil {
		call.Done(nil, cause)
		return
	}
	h.enqueue(func() {
		if h.isAlive() {
			h.tx.root.top.abort()
		}
		call.Done(nil, cause)
	})
}

// essential is a request without which its transaction must not commit.
type essential struct {
	Call
	handle *Handle
}

func (e essential) Done(result any, err error) {
	// ErrHandle says that the request's own level has ended, which its parent survives.
	if err != nil && !errors.Is(err, ErrHandle) {
		e.handle.Fail()
	}
	e.Call.Done(result, err)
}
