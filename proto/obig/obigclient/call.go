package obigclient

import (
	"context"
	"fmt"
	"sync"

	"kvd/internal/kverr"
)

// Effect says whether a request may be sent twice.
type Effect bool

const (
	// Read marks a request that is safe to repeat on another connection: a read,
	// or a request whose effect ends with its connection.
	Read Effect = false
	// Write marks a request that may take effect although its reply is lost.
	Write Effect = true
)

// Call is a request that awaits its only reply.
type Call struct {
	conn   *Conn
	id     int64
	effect Effect
	place  revisionPlace
	reply  Reply
	err    error
	ready  chan struct{} // gets exactly one value, once reply and err are set
}

var callPool = sync.Pool{New: func() any { return &Call{ready: make(chan struct{}, 1)} }}

// Do sends a request and waits for its reply. If ctx has ended already, it sends nothing.
func (c *Conn) Do(ctx context.Context, effect Effect, args ...Arg) (Reply, error) {
	if err := ctx.Err(); err != nil {
		return Reply{}, err
	}
	return c.Start(effect, args...).Wait(ctx)
}

// Start sends a request without blocking. Wait reports any failure to send it.
func (c *Conn) Start(effect Effect, args ...Arg) *Call {
	call := callPool.Get().(*Call)
	call.conn = c
	call.effect = effect
	call.place = revisionPlaceOf(args)
	c.mu.Lock()
	defer c.mu.Unlock()
	call.id, call.err = c.enqueueLocked(args)
	if call.err != nil {
		call.ready <- struct{}{}
		return call
	}
	c.calls[call.id] = call
	return call
}

// Wait returns the reply. If ctx ends first, the error of a write is both ctx's
// and kverr.ErrUnknown. Wait recycles the Call, so it must be called at most once.
func (call *Call) Wait(ctx context.Context) (Reply, error) {
	select {
	case <-call.ready:
	case <-ctx.Done():
		call.conn.abandon(call, ctx.Err())
		<-call.ready
	}
	reply, err := call.reply, call.err
	*call = Call{ready: call.ready}
	callPool.Put(call)
	return reply, err
}

// abandon fails a call whose caller has stopped waiting, unless it has just finished.
func (c *Conn) abandon(call *Call, cause error) {
	if call.effect == Write {
		cause = fmt.Errorf("%w: %w", kverr.ErrUnknown, cause)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.calls[call.id] == call {
		c.finishLocked(call, Reply{}, cause)
	}
}

// finishLocked hands a call its outcome. Its waiter may recycle it at once.
func (c *Conn) finishLocked(call *Call, reply Reply, err error) {
	delete(c.calls, call.id)
	call.reply, call.err = reply, err
	call.ready <- struct{}{}
}
