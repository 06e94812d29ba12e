package wire

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime/debug"
	"slices"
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

	// When the read of a begun frame, or a write, started to make no headway;
	// zero otherwise. On the clock of now.
	readStalled, writeStalled atomic.Int64
	writes                    atomic.Int64

	// The reader's own.
	source    source
	reader    *bufio.Reader
	frameCost int    // charged to input for the frame being read
	streak    int    // frames in a row that were there without waiting
	goodbye   string // the writer reads it only when draining

	wakeReader, wakeWriter chan struct{}

	mu       sync.Mutex // taken before any account's
	queue    []task
	live     *Request // head of the list of outstanding requests
	tags     map[Tag]*Request
	running  int
	waiting  int
	draining bool // nothing more will be read
	closed   bool // nothing more will be written
	released bool // the OnClose hooks have run
	onClose  []func()
}

func newConn(s *Server, socket net.Conn, m *protocolMetrics) *Conn {
	c := &Conn{
		server: s, metrics: m, socket: socket, stream: socket,
		wakeReader: make(chan struct{}, 1), wakeWriter: make(chan struct{}, 1),
		tags: map[Tag]*Request{},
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
// request has ended, or at once if that is past. Later hooks run first.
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
	if c.held.tryTake(n, false) {
		return nil
	}
	return fmt.Errorf("%w: open transactions, handles and waiting requests have filled the server's limit of %d bytes",
		kverr.ErrTooLarge, c.server.held.limit)
}

// Unhold gives back n bytes taken by Hold.
func (c *Conn) Unhold(n int) { c.held.give(n) }

// run is the life of the connection.
func (c *Conn) run(p Protocol) {
	defer c.release()
	if err := c.handshakeTLS(); err != nil {
		c.server.cfg.Log.Debug("TLS handshake failed", "protocol", p.Name, "client", c.RemoteAddr(), "error", err)
		return
	}
	written := make(chan struct{})
	go func() {
		defer close(written)
		c.guard(c.writeLoop)
		for _, r := range c.stopWriting() {
			c.guard(func() { r.Finish(false) })
		}
	}()

	var err error
	c.guard(func() { err = p.Serve(c) })
	c.endFrame()
	if err != nil && !errors.Is(err, io.EOF) {
		if errors.Is(err, os.ErrDeadlineExceeded) && !c.server.isStopping() {
			c.metrics.dropped("frame_time")
		}
		c.server.cfg.Log.Debug("closing connection", "protocol", p.Name, "client", c.RemoteAddr(), "error", err)
	}
	c.drain(written)
	c.linger()
}

func (c *Conn) handshakeTLS() error {
	secured, ok := c.stream.(*tls.Conn)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(c.ctx, c.Limits().FrameTime)
	defer cancel()
	return secured.HandshakeContext(ctx)
}

// guard confines a panic in f to this connection.
func (c *Conn) guard(f func()) {
	defer func() {
		if p := recover(); p != nil {
			c.metrics.dropped("panic")
			c.server.cfg.Log.Error("closing connection after a panic",
				"protocol", c.metrics.name, "client", c.RemoteAddr(), "panic", p, "stack", string(debug.Stack()))
			c.Close()
		}
	}()
	f()
}

// drain waits for the writer to answer the running requests, since a client that
// has only finished sending still reads. It gives up when nothing moves.
func (c *Conn) drain(written <-chan struct{}) {
	c.mu.Lock()
	c.draining = true
	c.mu.Unlock()
	signal(c.wakeWriter)
	for {
		before := c.writes.Load()
		select {
		case <-written:
			return
		case <-time.After(c.Limits().DrainTime):
			if c.writes.Load() == before {
				c.Close()
			}
		}
	}
}

// linger ends the output and briefly swallows input. Closing a socket with
// unread input resets it, which can destroy the last reply on its way.
func (c *Conn) linger() {
	half, ok := c.stream.(interface{ CloseWrite() error })
	if !ok || c.ctx.Err() != nil || half.CloseWrite() != nil {
		return
	}
	if c.socket.SetReadDeadline(time.Now().Add(100*time.Millisecond)) == nil {
		_, _ = io.Copy(io.Discard, c.socket) // any outcome leads to closing
	}
}

// stopWriting refuses further posts and returns the requests left unanswered.
func (c *Conn) stopWriting() (left []*Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed, c.queue = true, nil
	for r := c.live; r != nil; r = r.next {
		left = append(left, r)
	}
	return left
}

func (c *Conn) release() {
	c.Close()
	c.mu.Lock()
	hooks := c.onClose
	c.released, c.onClose = true, nil
	c.mu.Unlock()
	for _, f := range slices.Backward(hooks) {
		c.guard(f)
	}
	c.input.close()
	c.output.close()
	c.held.close()
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
