package peer

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"time"
)

const (
	bufferSize = 32 << 10
	// maxFrame leaves room for the largest log entry.
	maxFrame = 128 << 20
	// trustedSize is allocated on a sender's word; beyond it memory follows the bytes received.
	trustedSize = 1 << 20
)

// Conn carries frames between two nodes: a kind byte, a four-byte length and
// the payload. One goroutine may read while another writes.
type Conn struct {
	// From is the id of the node that dialled, if it belongs to this cluster.
	From string

	net.Conn
	in    *bufio.Reader
	out   *bufio.Writer
	limit uint32
}

func newConn(c net.Conn) *Conn {
	return &Conn{Conn: c, in: bufio.NewReaderSize(c, bufferSize), out: bufio.NewWriterSize(c, bufferSize), limit: maxGreeting}
}

// Queue buffers a frame. An error shows in the next Send or Flush.
func (c *Conn) Queue(kind byte, parts ...[]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	_, _ = c.out.Write(binary.BigEndian.AppendUint32(append(c.out.AvailableBuffer(), kind), uint32(size)))
	for _, part := range parts {
		_, _ = c.out.Write(part)
	}
}

// Send writes a frame behind those that are queued.
func (c *Conn) Send(kind byte, parts ...[]byte) error {
	c.Queue(kind, parts...)
	return c.Flush()
}

// Flush writes the frames that are queued.
func (c *Conn) Flush() error { return c.out.Flush() }

// Receive reads a frame. The payload is the caller's.
func (c *Conn) Receive() (kind byte, payload []byte, err error) {
	head, err := c.in.Peek(5)
	if err != nil {
		return 0, nil, err
	}
	kind, size := head[0], binary.BigEndian.Uint32(head[1:])
	if size > c.limit {
		return 0, nil, fmt.Errorf("a frame of %d bytes is too large for a kvd peer", size)
	}
	_, _ = c.in.Discard(len(head)) // already buffered
	if size <= trustedSize {
		payload = make([]byte, size)
		_, err = io.ReadFull(c.in, payload)
		return kind, payload, err
	}
	var grown bytes.Buffer
	if _, err = io.CopyN(&grown, c.in, int64(size)); err != nil {
		return 0, nil, err
	}
	return kind, bytes.Clone(grown.Bytes()), nil // without the spare room, as log entries live long
}

// SendJSON sends a message that is not on a hot path.
func (c *Conn) SendJSON(kind byte, message any) error {
	payload, err := json.Marshal(message)
	if err != nil {
		return err
	}
	return c.Send(kind, payload)
}

// ReceiveJSON reads what SendJSON sent, whatever its kind.
func (c *Conn) ReceiveJSON(message any) error {
	_, payload, err := c.Receive()
	if err != nil {
		return err
	}
	return json.Unmarshal(payload, message)
}

// Allow bounds the time that reads and writes may take from now on. 0 lifts the bound.
func (c *Conn) Allow(timeout time.Duration) {
	var deadline time.Time
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	_ = c.SetDeadline(deadline) // a closed connection fails at its next use
}
