// Package obigclient is the client's side of obigstore's text protocol: it finds
// a working node and pipelines requests on one connection to it. The Go client
// adds failover and types; the shell sends what a person types.
//
// A request that fails for the connection's sake is kverr.ErrUnknown if it is a
// write that may have reached the node, and otherwise kverr.ErrUnavailable, which
// is always safe to retry.
package obigclient

import (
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

// Addr is the node's address.
func (c *Conn) Addr() string { return c.addr }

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
