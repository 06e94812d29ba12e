package obigclient

import (
	"errors"
	"io"
	"runtime"

	"kvd/proto/obig/textframe"
)

const (
	readBuffer = 32 << 10
	writeStep  = 256 << 10 // the most bytes in one write to the socket
	keptBuffer = 1 << 20   // a larger write buffer is not reused

	// goodbyeID marks a stopping node's last frame. With it the node promises that
	// it has not started any write that is still unanswered.
	goodbyeID = "goodbye"
)

// writeLoop sends the queued requests, as many at a time as have gathered, until
// the connection closes or a write fails.
func (c *Conn) writeLoop() {
	var batch []byte
	for {
		select {
		case <-c.queued:
		case <-c.done:
			return
		}
		batch = c.takeBatch(batch)
		if err := c.write(batch); err != nil {
			// readLoop closes the connection, once it has the replies that were on their way.
			c.MarkUnhealthy()
			return
		}
		if cap(batch) > keptBuffer {
			batch = nil
		}
	}
}

// takeBatch returns the queued requests, which count as sent from then on. Later
// requests are queued in the memory of spare.
func (c *Conn) takeBatch(spare []byte) []byte {
	c.mu.Lock()
	unsent := c.lastID - c.sentID
	if int64(len(c.calls)) > unsent {
		// Earlier calls are in flight, so their callers may be about to send more.
		// Yielding once lets those requests share this write.
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
	}
	batch := c.out
	c.out = spare[:0]
	c.sentID = c.lastID
	c.mu.Unlock()
	return batch
}

// write sends a long batch in steps, and reports each step as activity. The monitor
// would otherwise take a long upload for silence, since its probe queues behind it.
func (c *Conn) write(batch []byte) error {
	for len(batch) > writeStep {
		if _, err := c.socket.Write(batch[:writeStep]); err != nil {
			return err
		}
		c.active.Store(true)
		batch = batch[writeStep:]
	}
	_, err := c.socket.Write(batch)
	return err
}

// activityReader reads a connection's socket and reports each read as activity,
// so that the monitor does not take a long reply for silence.
type activityReader struct{ conn *Conn }

func (r activityReader) Read(buffer []byte) (int, error) {
	n, err := r.conn.socket.Read(buffer)
	r.conn.active.Store(true)
	return n, err
}

// readLoop delivers replies until the socket fails or the node says goodbye, and
// then closes the connection.
func (c *Conn) readLoop() {
	for {
		frame, err := c.frames.Read()
		if errors.Is(err, io.EOF) {
			err = errors.New("the node closed the connection")
		}
		if err != nil {
			c.fail(err)
			return
		}
		if string(frame.ID) == goodbyeID {
			c.handleGoodbye()
			return
		}
		c.deliver(frame)
	}
}

// handleGoodbye closes the connection as if no unanswered write had been sent, so
// that each fails as safe to retry.
func (c *Conn) handleGoodbye() {
	cause := errors.New("the node is stopping")
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sentID = 0
	c.drainLocked(cause)
	c.closeLocked(cause)
}

// deliver hands a frame to whatever awaits its id. It drops the reply to a request
// that was posted, abandoned or cancelled.
func (c *Conn) deliver(frame textframe.Frame) {
	id, _ := textframe.ParseInt(frame.ID)
	var reply Reply
	var err error
	if frame.Kind == textframe.Error {
		code := Code(frame.Number)
		if code == CodeUnavailable || code == CodeUnknown {
			c.MarkUnhealthy()
		}
		err = code
	} else {
		reply = copyReply(frame)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if call := c.calls[id]; call != nil {
		c.noteRevision(call.place, reply)
		c.finishLocked(call, reply, err)
		return
	}
	if stream := c.streams[id]; stream != nil {
		c.noteRevision(stream.place, reply)
		stream.deliverLocked(reply, err)
		return
	}
	if id == c.probeID {
		c.noteRevision(inNumber, reply)
		c.finishProbeLocked(reply.Number)
	}
}
