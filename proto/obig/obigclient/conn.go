// Package obigclient is the client's side of obigstore's text protocol: it finds
// a working node and pipelines requests on one connection to it. The Go client
// adds failover and types; the shell sends what a person types.
//
// A request that fails for the connection's sake is kverr.ErrUnknown if it is a
// write that may have reached the node, and otherwise kverr.ErrUnavailable, which
// is always safe to retry.
package obigclient

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/obig/textframe"
)

// maxBacklog bounds the bytes that wait for the socket. Requests are refused past it.
const maxBacklog = 2 * limits.Frame

// Effect says whether a request may be sent twice.
type Effect bool

// The effects.
const (
	Read  Effect = false // or anything else that dies with the connection
	Write Effect = true
)

// Conn is one connection. Its methods may be called concurrently, and requests
// leave in the order of the calls.
type Conn struct {
	addr    string
	socket  net.Conn
	frames  *textframe.Reader
	heard   atomic.Bool   // the node gave a sign of life since the monitor looked
	queued  chan struct{} // wakes the writer
	done    chan struct{}
	trouble chan struct{}
	worry   sync.Once

	mu      sync.Mutex
	resume  sync.Cond // wakes a paused reader
	paused  bool
	out     []byte
	lastID  int64
	sentID  int64 // no byte of a later request was handed to the socket
	probeID int64 // 0 unless a probe is unanswered
	calls   map[int64]*Call
	streams map[int64]*Stream
	refusal error // why no request is taken any more
	closed  bool
}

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

// Addr is the node's address.
func (c *Conn) Addr() string { return c.addr }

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

// Post sends a request whose reply is of no interest.
func (c *Conn) Post(args ...Arg) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.post(args...)
}

// post ignores the backlog, since what is posted frees something on the node.
func (c *Conn) post(args ...Arg) int64 {
	c.lastID++
	if c.closed {
		return c.lastID
	}
	if len(c.out) == 0 {
		signal(c.queued)
	}
	c.out = appendRequest(c.out, c.lastID, args)
	return c.lastID
}

func (c *Conn) enqueue(args []Arg) (int64, error) {
	switch {
	case c.refusal != nil:
		return 0, c.refusal
	case len(c.out) > maxBacklog:
		return 0, c.lost(Read, errors.New("the node is not reading requests"))
	case c.paused:
		c.resume.Signal()
	}
	return c.post(args...), nil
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

// Err is nil while the connection takes requests.
func (c *Conn) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.refusal
}

// Trouble is closed once another node would serve better: this one closed the
// connection, is slow to show a quorum, or was distrusted.
func (c *Conn) Trouble() <-chan struct{} { return c.trouble }

// Distrust closes Trouble. The connection goes on working.
func (c *Conn) Distrust() { c.worry.Do(func() { close(c.trouble) }) }

// Retire fails every request but the writes, which get their chance of an
// answer before the connection closes.
func (c *Conn) Retire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refuse(errors.New("the node was given up for another"))
	if len(c.calls) == 0 {
		c.shut(nil)
	}
}

// Close fails every request.
func (c *Conn) Close() { c.fail(net.ErrClosed) }

func (c *Conn) fail(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refuse(cause)
	c.shut(cause)
}

// refuse fails what can be retried elsewhere.
func (c *Conn) refuse(cause error) {
	if c.refusal == nil {
		c.refusal = c.lost(Read, cause)
	}
	c.Distrust()
	for _, call := range c.calls {
		if call.effect == Read {
			c.finish(call, Reply{}, c.refusal)
		}
	}
	for _, stream := range c.streams {
		stream.cancel(c.refusal)
	}
}

func (c *Conn) shut(cause error) {
	if c.closed {
		return
	}
	c.closed, c.out = true, nil
	for _, call := range c.calls {
		c.finish(call, Reply{}, c.lost(call.id <= c.sentID, cause))
	}
	close(c.done)
}

// lost does not wrap the cause, so that callers see exactly one sentinel.
func (c *Conn) lost(effect Effect, cause error) error {
	outcome := kverr.ErrUnavailable
	if effect == Write {
		outcome = kverr.ErrUnknown
	}
	return fmt.Errorf("%w: %s: %s", outcome, c.addr, cause.Error())
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
