package wire

import (
	"bufio"
	"container/list"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
)

// Conn is one client's connection. The methods that read, Begin and SetGoodbye
// belong to the goroutine running Protocol.Serve; the others are safe anywhere.
type Conn struct {
	server  *Server
	metrics *protocolMetrics
	socket  net.Conn
	stream  net.Conn // socket, or TLS over it
	ctx     context.Context
	cancel  context.CancelFunc

	input, output, held account

	// These hold the time, on the clock of now, since which the read of a begun frame
	// or a write has moved fewer than progressBytes. They are zero between frames and
	// between writes.
	readStalled, writeStalled atomic.Int64
	writes                    atomic.Int64 // completed ones, by which drain sees progress

	recognized atomic.Bool // it is no stranger
	// These are guarded by server.mu.
	strangerPlace *list.Element // in server.strangers, unless it has left
	idleSince     time.Duration

	// These belong to the reader.
	source    source
	reader    *bufio.Reader
	frameCost int    // charged to input for the frame being read
	streak    int    // how many frames in a row were already buffered
	goodbye   string // the writer reads it only when draining

	wakeReader, wakeWriter chan struct{}

	mu       sync.Mutex // taken before any account's
	queue    []task
	live     *Request // head of the list of outstanding requests
	tags     map[Tag]*Request
	running  int
	waiting  int
	backlog  backlog
	draining bool // nothing more will be read
	closed   bool // nothing more will be written
	released bool // the OnClose hooks have run
	onClose  []func()
}

func newConn(s *Server, socket net.Conn, m *protocolMetrics) *Conn {
	c := &Conn{
		server:     s,
		metrics:    m,
		socket:     socket,
		stream:     socket,
		wakeReader: make(chan struct{}, 1),
		wakeWriter: make(chan struct{}, 1),
		tags:       map[Tag]*Request{},
	}
	if s.cfg.TLS != nil {
		c.stream = tls.Server(socket, s.cfg.TLS)
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.input.init(&s.input)
	c.output.init(&s.output)
	c.held.init(&s.held)
	c.source = source{conn: c, timed: true}
	c.reader = bufio.NewReaderSize(&c.source, readBuffer)
	return c
}

// Context ends when the connection closes.
func (c *Conn) Context() context.Context { return c.ctx }

// RemoteAddr returns the client's host and port.
func (c *Conn) RemoteAddr() string { return c.socket.RemoteAddr().String() }

// Limits returns the limits in force, with defaults filled in.
func (c *Conn) Limits() Limits { return c.server.cfg.Limits }

// Close drops the connection with whatever is unsent. To close after a last
// reply, post it and return from Serve, or call Out.Flush first.
func (c *Conn) Close() {
	c.cancel()
	c.socket.Close()
}

// OnClose has f run once the reader and the writer have stopped and every
// request has ended, or at once if they already have. Later hooks run first.
func (c *Conn) OnClose(f func()) {
	c.mu.Lock()
	released := c.released
	if !released {
		c.onClose = append(c.onClose, f)
	}
	c.mu.Unlock()
	if released {
		f()
	}
}

// Hold charges n bytes that outlive their request, such as a transaction's
// writes, to the server's budget. It never waits: if there is no room it returns
// an ErrTooLarge. Unhold, or the end of the connection, gives them back.
func (c *Conn) Hold(n int) error {
	taken := c.held.tryTake(n, false)
	if taken {
		return nil
	}
	return fmt.Errorf("%w: open transactions, handles and waiting requests "+
		"have filled the server's limit of %d bytes", kverr.ErrTooLarge, c.server.held.limit)
}

// Unhold gives back n bytes taken by Hold.
func (c *Conn) Unhold(n int) { c.held.give(n) }

// signal wakes the goroutine that waits on a channel of capacity one. It never blocks.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
