package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"time"
)

// lingerTime is how long a closing connection waits for the client to close its end.
const lingerTime = 100 * time.Millisecond

// run serves the connection from its TLS handshake to its release. It starts the
// writer, and is itself the reader.
func (c *Conn) run(p Protocol) {
	defer c.release()
	if err := c.handshakeTLS(); err != nil {
		c.server.cfg.Log.Debug("TLS handshake failed",
			"protocol", p.Name, "client", c.RemoteAddr(), "error", err)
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
		c.server.cfg.Log.Debug("closing connection",
			"protocol", p.Name, "client", c.RemoteAddr(), "error", err)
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
				"protocol", c.metrics.name, "client", c.RemoteAddr(),
				"panic", p, "stack", string(debug.Stack()))
			c.Close()
		}
	}()
	f()
}

// drain waits for the writer to answer the running requests, since a client that
// has only finished sending still reads. It closes the connection if no write
// completes for DrainTime.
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

// linger ends the output and briefly discards input. Closing a socket with
// unread input resets it, which can destroy the last reply on its way.
func (c *Conn) linger() {
	half, ok := c.stream.(interface{ CloseWrite() error })
	if !ok || c.ctx.Err() != nil {
		return
	}
	if err := half.CloseWrite(); err != nil {
		return
	}
	if err := c.socket.SetReadDeadline(time.Now().Add(lingerTime)); err != nil {
		return
	}
	_, _ = io.Copy(io.Discard, c.socket) // any outcome leads to closing
}

// stopWriting refuses further posts and returns the requests left unanswered.
func (c *Conn) stopWriting() (left []*Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.queue = nil
	for r := c.live; r != nil; r = r.next {
		left = append(left, r)
	}
	return left
}

// release closes the socket, runs the OnClose hooks and repays what was borrowed.
func (c *Conn) release() {
	c.Close()
	c.mu.Lock()
	hooks := c.onClose
	c.onClose = nil
	c.released = true
	c.mu.Unlock()
	for _, f := range slices.Backward(hooks) {
		c.guard(f)
	}
	c.input.close()
	c.output.close()
	c.held.close()
}
