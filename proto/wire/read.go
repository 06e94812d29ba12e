package wire

import (
	"bufio"
	"errors"
	"io"
	"net"
	"time"

	"kvd/internal/kverr"
)

const (
	readBuffer = 8 << 10
	// busyFrames is how many pipelined frames the reader takes before it yields.
	busyFrames = 64
	// progressBytes is how many bytes must move for a client not to count as stalled.
	progressBytes = 256 << 10
)

// source is the socket under the read buffer. It sets deadlines only when the
// buffer runs dry, so pipelined requests cost none.
type source struct {
	conn     *Conn
	timed    bool      // a handshake or a frame has begun
	deadline time.Time // of that frame; set when it first has to be waited for
	applied  time.Time // the socket's deadline
	received int       // bytes since readStalled was set
}

func (s *source) Read(p []byte) (int, error) {
	c := s.conn
	if s.timed && s.deadline.IsZero() {
		s.deadline = time.Now().Add(c.Limits().FrameTime)
	}
	if !s.deadline.Equal(s.applied) {
		if err := c.socket.SetReadDeadline(s.deadline); err != nil {
			return 0, err
		}
		s.applied = s.deadline
	}
	// This check must follow SetReadDeadline, which may have replaced the deadline
	// by which Shutdown interrupts the reader.
	if c.server.isStopping() {
		return 0, net.ErrClosed
	}
	if s.timed && (s.received >= progressBytes || c.readStalled.Load() == 0) {
		s.received = 0
		c.readStalled.Store(int64(now()))
	}
	n, err := c.stream.Read(p)
	s.received += n
	return n, err
}

// NextFrame waits, for as long as it takes, until a frame begins; the client
// then has FrameTime to finish it. What is read before the first call is the
// handshake, under the same time limit.
func (c *Conn) NextFrame() error {
	c.endFrame()
	c.streak++
	if c.reader.Buffered() == 0 {
		c.streak = 0
	} else if c.streak%busyFrames == 0 {
		c.server.yield()
	}
	c.source.timed = false
	c.source.deadline = time.Time{}
	_, err := c.reader.Peek(1)
	c.source.timed = true
	return err
}

// endFrame gives back the charge for the last frame, unless a request took it over.
func (c *Conn) endFrame() {
	if c.frameCost > 0 {
		c.input.give(c.frameCost)
		c.frameCost = 0
	}
	c.input.endOverdraft()
	c.readStalled.Store(0)
}

// Charge counts n more bytes of memory against the frame being read, waiting for
// room if need be. Append and ReadLine charge for themselves; a decoder calls it
// for what it builds besides, such as a long list of empty arguments.
func (c *Conn) Charge(n int) error {
	taken := c.input.tryTake(n, true)
	if !taken {
		if err := c.awaitInput(n); err != nil {
			return err
		}
	}
	c.frameCost += n
	return nil
}

// awaitInput takes n bytes from the input account. The wait is the server's doing, so
// it neither counts as a stall nor uses up the frame's time limit.
func (c *Conn) awaitInput(n int) error {
	c.readStalled.Store(0)
	start := now()
	if err := c.awaitRoom(&c.input, n); err != nil {
		return err
	}
	if !c.source.deadline.IsZero() {
		c.source.deadline = c.source.deadline.Add(now() - start)
	}
	return nil
}

// Reader returns the buffer behind the other methods, for a decoder that is
// shared with clients. The frame's time limit applies; the decoder must Charge
// for what it keeps.
func (c *Conn) Reader() *bufio.Reader { return c.reader }

// ReadByte reads one byte.
func (c *Conn) ReadByte() (byte, error) { return c.reader.ReadByte() }

// Peek returns the next n bytes, at most 8 KiB, and leaves them unread. They are
// valid until the next read.
func (c *Conn) Peek(n int) ([]byte, error) { return c.reader.Peek(n) }

// Discard skips n bytes without keeping them.
func (c *Conn) Discard(n int) error {
	_, err := c.reader.Discard(n)
	return err
}

// Next reads n bytes, which are valid until the next read. Up to 8 KiB it
// allocates nothing; beyond that it is Append. The bytes are charged to the
// frame either way, on the assumption that the decoder copies them.
func (c *Conn) Next(n int) ([]byte, error) {
	if n < 0 || n > readBuffer {
		return c.Append(nil, n)
	}
	b, err := c.reader.Peek(n)
	if err != nil {
		return nil, midFrame(err)
	}
	if err := c.Charge(n); err != nil {
		return nil, err
	}
	return b[:n:n], c.Discard(n)
}

// Append reads n bytes onto dst, for the caller to keep. Memory grows with the
// bytes that arrive, whatever n promises. If dst would pass the frame limit it
// returns an ErrTooLarge and reads nothing.
func (c *Conn) Append(dst []byte, n int) ([]byte, error) {
	if n < 0 {
		return nil, errors.New("negative length")
	}
	limit := c.Limits().Frame
	want := len(dst) + min(n, limit+1)
	if want > limit {
		return nil, kverr.CheckSize("request frame", max(n, want), limit)
	}
	for len(dst) < want {
		if len(dst) == cap(dst) {
			// The buffer doubles. After a small append it may end up larger than want,
			// which keeps the cost of many such appends to one dst linear.
			size := min(max(2*len(dst), min(want, readBuffer)), limit)
			if size > want && n >= len(dst) {
				size = want
			}
			if err := c.Charge(size - len(dst)); err != nil {
				return nil, err
			}
			dst = append(make([]byte, 0, size), dst...)
		}
		got, err := c.reader.Read(dst[len(dst):min(want, cap(dst))])
		if err != nil {
			return nil, midFrame(err)
		}
		dst = dst[:len(dst)+got]
	}
	return dst, nil
}

// ReadLine reads through the next LF and returns what came before it, a CR
// included. The line is valid until the next read. One longer than limit is an
// ErrTooLarge, after which the stream cannot be read on.
func (c *Conn) ReadLine(limit int) ([]byte, error) {
	var long []byte // the pieces of a line that is longer than the buffer
	for {
		part, err := c.reader.ReadSlice('\n')
		complete := err == nil
		if complete {
			part = part[:len(part)-1]
		} else if !errors.Is(err, bufio.ErrBufferFull) {
			return nil, midFrame(err)
		}
		if err := kverr.CheckSize("line", len(long)+len(part), limit); err != nil {
			return nil, err
		}
		if err := c.Charge(len(part)); err != nil {
			return nil, err
		}
		if complete && long == nil {
			return part[:len(part):len(part)], nil
		}
		long = append(long, part...)
		if complete {
			return long, nil
		}
	}
}

// midFrame marks the end of the input as unexpected, since a frame has begun.
func midFrame(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
