package peer

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"sync"
	"time"
)

const (
	bufferSize = 32 << 10
	// headerSize is the kind and the length of a frame.
	headerSize = 5
	// maxFrame leaves room for the largest log entry.
	maxFrame = 128 << 20
	// trustedSize is the largest payload that is allocated before its bytes have arrived.
	trustedSize = 1 << 20
)

// Conn carries frames between two nodes: a kind byte, a four-byte length and
// the payload. One goroutine may read while another writes.
type Conn struct {
	// From is the id of the node that dialled, if it belongs to this cluster.
	From string

	// OnArriving, if set, is called from Receive about every pulseInterval for as long
	// as a long message keeps arriving. Only the reading goroutine may set it.
	OnArriving func()

	// CheckedTerm is for the reading goroutine. It is the term for which that has
	// made sure that the node which dialled is the leader.
	CheckedTerm uint64

	socket *socket
	in     *bufio.Reader
	limit  uint32 // the largest payload that Receive accepts
	pulses pulses

	writing sync.Mutex // held for each frame, since the reader sends pulses
	out     *bufio.Writer
}

func newConn(raw net.Conn) *Conn {
	c := &Conn{socket: &socket{Conn: raw}, limit: maxGreeting}
	c.in = bufio.NewReaderSize(readerFunc(c.read), bufferSize)
	c.out = bufio.NewWriterSize(c.socket, bufferSize)
	return c
}

// Queue buffers a frame whose payload is the parts joined.
// An error shows in the next Send or Flush.
func (c *Conn) Queue(kind byte, parts ...[]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	header := append(c.out.AvailableBuffer(), kind)
	header = binary.BigEndian.AppendUint32(header, uint32(size))
	_, _ = c.out.Write(header)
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
func (c *Conn) Flush() error {
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.out.Flush()
}

// Receive reads a frame. The payload is the caller's.
func (c *Conn) Receive() (kind byte, payload []byte, err error) {
	for {
		kind, payload, err = c.receiveFrame()
		if err != nil || kind != pulseKind || c.pulses.heard == nil {
			return kind, payload, err
		}
		c.pulses.heard()
	}
}

func (c *Conn) receiveFrame() (kind byte, payload []byte, err error) {
	header, err := c.in.Peek(headerSize)
	if err != nil {
		return 0, nil, err
	}
	kind = header[0]
	size := binary.BigEndian.Uint32(header[1:])
	if size > c.limit {
		return 0, nil, fmt.Errorf("a frame of %d bytes is too large for a kvd peer", size)
	}
	_, _ = c.in.Discard(headerSize) // already buffered
	if size <= trustedSize {
		payload = make([]byte, size)
		_, err = io.ReadFull(c.in, payload)
		return kind, payload, err
	}
	var grown bytes.Buffer
	if _, err := io.CopyN(&grown, c.in, int64(size)); err != nil {
		return 0, nil, err
	}
	// The copy has none of the buffer's spare room, which a log entry would hold for long.
	return kind, bytes.Clone(grown.Bytes()), nil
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

// SetTimeout bounds the time for which reads and writes may make no progress from
// now on. 0 lifts the bound. Until the other end is accepted, progress does not count.
func (c *Conn) SetTimeout(timeout time.Duration) { c.socket.setTimeout(timeout) }

// trust lifts the limits that hold until the other end has been accepted.
func (c *Conn) trust() {
	c.limit = maxFrame
	c.socket.allowProgress()
	c.SetTimeout(0)
}

func (c *Conn) abort() { c.socket.abort() }
