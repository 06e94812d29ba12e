// Package obigclient is the client's side of obigstore's text protocol: it finds
// a working node and pipelines requests on one connection to it. The Go client
// adds failover and types on top of it, and the shell sends what a person types.
// It is a part of the kvd server and no supported API.
//
// When a request fails because its connection did, the error is kverr.ErrUnknown
// for a write that may have reached the node. Otherwise it is
// kverr.ErrUnavailable, which is always safe to retry.
package obigclient

import (
	"bufio"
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
//
// Three goroutines serve it, all owned by its Dialer: writeLoop sends the queued
// requests, readLoop hands each reply to the Call or Stream with its id, and
// monitor notices a node that has gone silent.
//
// A connection fails in up to three steps, none of which is ever undone. An
// unhealthy connection still works, but its user should look for another node.
// A draining one refuses new requests and only awaits the replies to its writes.
// A closed one has failed those too.
type Conn struct {
	addr          string
	socket        net.Conn
	frames        *textframe.Reader
	active        atomic.Bool   // the socket has made progress since the monitor's last tick
	queued        chan struct{} // wakes writeLoop
	done          chan struct{} // closed with the connection
	unhealthy     chan struct{}
	unhealthyOnce sync.Once
	history       atomic.Pointer[History] // set once, when the node has been identified

	mu      sync.Mutex
	resume  sync.Cond // wakes readLoop while it is paused
	paused  bool      // readLoop waits for the consumer of a full Pause stream
	out     []byte    // encoded requests that writeLoop has not taken yet
	lastID  int64     // the id of the newest request
	sentID  int64     // no byte of a request with a greater id has been handed to the socket
	probeID int64     // the id of the monitor's unanswered probe, or 0
	calls   map[int64]*Call
	streams map[int64]*Stream
	refusal error // what new requests fail with; nil while they are accepted
	closed  bool
}

// newConn wraps a socket. It also returns the buffered reader beneath c.frames,
// from which the caller must read the handshake before any frame.
func newConn(addr string, socket net.Conn) (*Conn, *bufio.Reader) {
	c := &Conn{
		addr:      addr,
		socket:    socket,
		queued:    make(chan struct{}, 1),
		done:      make(chan struct{}),
		unhealthy: make(chan struct{}),
		calls:     map[int64]*Call{},
		streams:   map[int64]*Stream{},
	}
	c.resume.L = &c.mu
	in := bufio.NewReaderSize(activityReader{c}, readBuffer)
	c.frames = textframe.NewReader(in)
	return c, in
}

// Addr is the node's address.
func (c *Conn) Addr() string { return c.addr }

// Post sends a request whose reply is of no interest.
func (c *Conn) Post(args ...Arg) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.postLocked(args...)
}

// postLocked queues a request and returns its id. It does not apply maxBacklog,
// because a posted request usually frees something on the node and must not be lost.
func (c *Conn) postLocked(args ...Arg) int64 {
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

// enqueueLocked queues a request whose reply is awaited, and returns its id. After
// an error nothing was queued.
func (c *Conn) enqueueLocked(args []Arg) (int64, error) {
	if c.refusal != nil {
		return 0, c.refusal
	}
	if len(c.out) > maxBacklog {
		return 0, c.failure(kverr.ErrUnavailable, errors.New("the node is not reading requests"))
	}
	if c.paused {
		// The reply will arrive behind the paused stream's, so reading has to go on.
		c.resume.Signal()
	}
	return c.postLocked(args...), nil
}

// Err is nil while the connection takes requests.
func (c *Conn) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.refusal
}

// Unhealthy is closed once another node would serve better: this one has closed
// the connection or is slow to show a quorum, or MarkUnhealthy was called.
func (c *Conn) Unhealthy() <-chan struct{} { return c.unhealthy }

// MarkUnhealthy closes the Unhealthy channel. The connection goes on working.
func (c *Conn) MarkUnhealthy() {
	c.unhealthyOnce.Do(func() { close(c.unhealthy) })
}

// Drain fails every request but the writes in flight, whose outcome would
// otherwise be unknown. The connection closes once those have ended.
func (c *Conn) Drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drainLocked(errors.New("the node was given up for another"))
	if len(c.calls) == 0 {
		c.closeLocked(nil)
	}
}

// Close fails every request.
func (c *Conn) Close() { c.fail(net.ErrClosed) }

// fail closes the connection, and fails every request with an error that names cause.
func (c *Conn) fail(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.drainLocked(cause)
	c.closeLocked(cause)
}

// drainLocked refuses new requests, and fails the reads and streams in flight,
// since those can be repeated on another node.
func (c *Conn) drainLocked(cause error) {
	if c.refusal == nil {
		c.refusal = c.failure(kverr.ErrUnavailable, cause)
	}
	c.MarkUnhealthy()
	for _, call := range c.calls {
		if call.effect == Read {
			c.finishLocked(call, Reply{}, c.refusal)
		}
	}
	for _, stream := range c.streams {
		stream.cancelLocked(c.refusal)
	}
}

// closeLocked fails the writes that drainLocked left, and tells the connection's
// goroutines to stop. cause may be nil only if no write is left.
func (c *Conn) closeLocked(cause error) {
	if c.closed {
		return
	}
	c.closed = true
	c.out = nil
	for _, call := range c.calls {
		outcome := kverr.ErrUnavailable
		if call.id <= c.sentID {
			outcome = kverr.ErrUnknown
		}
		c.finishLocked(call, Reply{}, c.failure(outcome, cause))
	}
	close(c.done)
}

// failure returns the error of a request that the connection could not serve.
// It wraps outcome but only quotes cause, so that callers see exactly one sentinel.
func (c *Conn) failure(outcome, cause error) error {
	return fmt.Errorf("%w: %s: %s", outcome, c.addr, cause.Error())
}

// signal wakes the goroutine that waits on wake, a channel with room for one value.
func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
