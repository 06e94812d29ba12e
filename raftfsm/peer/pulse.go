package peer

import (
	"sync"
	"time"
)

// A sender cannot see how far a long message has come: the system takes megabytes
// at once, and then nothing happens until the reply. So the receiver sends a pulse,
// an empty frame, for as long as the message keeps arriving. Receive passes over
// pulses, and like any other bytes they move the deadline.
const (
	pulseKind = 0xff
	// pulsesSince is the first version whose nodes understand pulses.
	pulsesSince = 2
	// A pulse is due once pulseInterval has passed, and pulseBytes have arrived,
	// since the last pulse or the start of the message.
	pulseInterval = 100 * time.Millisecond
	pulseBytes    = 4 << 10
)

// pulses is one connection's state of them. Only its reading goroutine uses it.
type pulses struct {
	heard  func() // is told of each pulse; nil on a connection that this node accepted
	member bool   // this node accepted the connection from a member
	wanted bool   // and that member understands pulses

	since time.Time // of the last pulse, or of the message's first bytes; zero between messages
	bytes int       // that have arrived since then
}

// add counts bytes that have arrived, and reports whether a pulse is due.
func (p *pulses) add(bytes int) (due bool) {
	now := time.Now()
	isFirst := p.since.IsZero()
	p.bytes += bytes
	due = !isFirst && p.bytes >= pulseBytes && now.Sub(p.since) >= pulseInterval
	if isFirst || due {
		p.since = now
		p.bytes = 0
	}
	return due
}

// EndMessage says that the frames so far are a whole message, so that the wait for
// the next is not taken for a slow arrival. Only the reading goroutine may call it.
func (c *Conn) EndMessage() { c.pulses.since = time.Time{} }

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(into []byte) (int, error) { return f(into) }

// read reads from the socket, and sends the pulses that are due.
func (c *Conn) read(into []byte) (int, error) {
	n, err := c.socket.Read(into)
	if err != nil || !c.pulses.member {
		return n, err
	}
	due := c.pulses.add(n)
	if !due {
		return n, nil
	}
	if c.pulses.wanted {
		_ = c.Send(pulseKind) // a failure shows in the next read
	}
	if c.OnArriving != nil {
		c.OnArriving()
	}
	return n, nil
}

// SendLong calls send, for a message that may take long, and receive for its reply.
// They run side by side, so that pulses are heard while the message is on its way.
// After an error the connection is closed.
func (c *Conn) SendLong(send, receive func() error) error {
	var firstErr error
	var failed sync.Once
	run := func(half func() error) {
		if err := half(); err != nil {
			failed.Do(func() { firstErr = err })
			c.abort() // the other half then fails too
		}
	}
	var sending sync.WaitGroup
	sending.Go(func() { run(send) })
	run(receive)
	sending.Wait()
	return firstErr
}
