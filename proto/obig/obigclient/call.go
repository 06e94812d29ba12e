package obigclient

import (
	"context"
	"fmt"
	"sync"

	"kvd/internal/kverr"
)

// Effect says whether a request may be sent twice.
type Effect bool

// The effects.
const (
	Read  Effect = false // or anything else that dies with the connection
	Write Effect = true
)

// Call is a request that awaits its only reply.
type Call struct {
	conn   *Conn
	id     int64
	effect Effect
	reply  Reply
	err    error
	ready  chan struct{}
}

var callPool = sync.Pool{New: func() any { return &Call{ready: make(chan struct{}, 1)} }}

// Do sends a request and waits for its reply.
func (c *Conn) Do(ctx context.Context, effect Effect, args ...Arg) (Reply, error) {
	if err := ctx.Err(); err != nil {
		return Reply{}, err
	}
	return c.Start(effect, args...).Wait(ctx)
}

// Start sends a request without blocking. Wait must be called at most once.
func (c *Conn) Start(effect Effect, args ...Arg) *Call {
	call := callPool.Get().(*Call)
	call.conn, call.effect = c, effect
	c.mu.Lock()
	defer c.mu.Unlock()
	if call.id, call.err = c.enqueue(args); call.err != nil {
		call.ready <- struct{}{}
	} else {
		c.calls[call.id] = call
	}
	return call
}

// Wait returns the reply. If ctx ends first, the error of a write is both
// ctx's and kverr.ErrUnknown.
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

func (c *Conn) abandon(call *Call, cause error) {
	if call.effect == Write {
		cause = fmt.Errorf("%w: %w", kverr.ErrUnknown, cause)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.calls[call.id] == call {
		c.finish(call, Reply{}, cause)
	}
}

func (c *Conn) finish(call *Call, reply Reply, err error) {
	delete(c.calls, call.id)
	call.reply, call.err = reply, err
	call.ready <- struct{}{}
}
