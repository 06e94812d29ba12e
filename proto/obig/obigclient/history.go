package obigclient

import (
	"context"
	"errors"
	"sync/atomic"
)

// ErrHistoryChanged means that the cluster is no longer the one whose revisions the
// client has seen.
var ErrHistoryChanged = errors.New("the cluster has another history")

// History is one line of revisions, as far as a Dialer's connections have seen it.
// A restore starts another, in which the same revisions stand for other changes.
// A History is safe for concurrent use.
type History struct {
	cluster atomic.Pointer[string] // the cluster's id; nil until a node tells it
	seen    atomic.Int64           // the highest revision in any reply
	ended   atomic.Pointer[error]

	// The highest revision that was seen before this history, and why that one ended.
	earlierSeen int64
	earlierErr  error
}

// Err is nil until the dialer has moved to another history, and then ErrHistoryChanged
// with the evidence. It is set before any connection to the other history is handed out.
func (h *History) Err() error {
	if err := h.ended.Load(); err != nil {
		return *err
	}
	return nil
}

// CheckRevision returns ErrHistoryChanged if an earlier history reached rev, and this
// one is not known to have.
func (h *History) CheckRevision(rev int64) error {
	if h.seen.Load() < rev && rev <= h.earlierSeen {
		return h.earlierErr
	}
	return nil
}

// end ends h with cause, and returns the history that follows it.
func (h *History) end(cause error) *History {
	h.ended.Store(&cause)
	return &History{earlierSeen: max(h.seen.Load(), h.earlierSeen), earlierErr: cause}
}

func (h *History) see(rev int64) {
	for {
		seen := h.seen.Load()
		if rev <= seen || h.seen.CompareAndSwap(seen, rev) {
			return
		}
	}
}

// revisionPlace says where the replies to a command hold a revision, or a CAS.
type revisionPlace byte

const (
	nowhere revisionPlace = iota
	inNumber
	inFirstElement
)

func revisionPlaceOf(request []Arg) revisionPlace {
	if len(request) == 0 {
		return nowhere
	}
	switch request[0].text {
	case "REV", "SET", "TXN", "ESET", "ELOCK", "WATCHED":
		return inNumber
	case "GET", "STAT", "SNAP", "WATCH", "MONITOR":
		return inFirstElement
	}
	return nowhere
}

// noteRevision tells the connection's history of the revision in a reply.
func (c *Conn) noteRevision(place revisionPlace, reply Reply) {
	h := c.History()
	switch {
	case h == nil:
	case place == inNumber:
		h.see(reply.Number)
	case place == inFirstElement:
		fields := reply.Fields()
		h.see(fields.Int())
	}
}

// History returns the history of the connection's node. It is nil for a connection
// from Dialer.Dial, which does not ask.
func (c *Conn) History() *History { return c.history.Load() }

// bindingKey is the context key of an *atomic.Pointer[History].
type bindingKey struct{}

// InOneHistory returns a context for work of several requests, which must not go on in
// another history than it began in. The first Bind says which that is. A context that
// is already for such work is returned as it is.
func InOneHistory(ctx context.Context) context.Context {
	if binding(ctx) != nil {
		return ctx
	}
	return context.WithValue(ctx, bindingKey{}, new(atomic.Pointer[History]))
}

// Bind ties the work of ctx to h, if ctx comes from InOneHistory and has no history yet.
func (h *History) Bind(ctx context.Context) {
	if bound := binding(ctx); bound != nil {
		bound.CompareAndSwap(nil, h)
	}
}

// Within is InOneHistory followed by Bind.
func (h *History) Within(ctx context.Context) context.Context {
	ctx = InOneHistory(ctx)
	h.Bind(ctx)
	return ctx
}

// HistoryErr returns the Err of the history to which ctx is bound, if there is one.
// Call it after choosing the connection for a request: a history ends before a
// connection to the next exists, so the request then cannot reach the wrong one.
func HistoryErr(ctx context.Context) error {
	bound := binding(ctx)
	if bound == nil || bound.Load() == nil {
		return nil
	}
	return bound.Load().Err()
}

func binding(ctx context.Context) *atomic.Pointer[History] {
	bound, _ := ctx.Value(bindingKey{}).(*atomic.Pointer[History])
	return bound
}
