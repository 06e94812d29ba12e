package obigclient

import (
	"errors"
	"io"
	"runtime"

	"kvd/proto/obig/textframe"
)

const (
	writeStep  = 256 << 10
	keptBuffer = 1 << 20 // a larger write buffer is not reused

	// goodbyeID marks a stopping node's last frame. It promises that no write
	// which is still unanswered was started.
	goodbyeID = "goodbye"
)

// writeLoop sends all that has queued up in one write.
func (c *Conn) writeLoop() {
	var batch []byte
	for {
		select {
		case <-c.queued:
		case <-c.done:
			return
		}
		c.mu.Lock()
		if int64(len(c.calls)) > c.lastID-c.sentID {
			// Other calls are in flight, so their callers may be about to send more.
			c.mu.Unlock()
			runtime.Gosched()
			c.mu.Lock()
		}
		batch, c.out, c.sentID = c.out, batch[:0], c.lastID
		c.mu.Unlock()
		if err := c.write(batch); err != nil {
			// The reader ends the connection, once it has the replies that were on their way.
			c.Distrust()
			return
		}
		if cap(batch) > keptBuffer {
			batch = nil
		}
	}
}

// write counts a long upload as a sign of life: a probe would queue behind it.
func (c *Conn) write(batch []byte) error {
	for ; len(batch) > writeStep; batch = batch[writeStep:] {
		if _, err := c.socket.Write(batch[:writeStep]); err != nil {
			return err
		}
		c.heard.Store(true)
	}
	_, err := c.socket.Write(batch)
	return err
}

// listener is the socket as the frame reader sees it.
type listener struct{ *Conn }

func (l listener) Read(buffer []byte) (int, error) {
	n, err := l.socket.Read(buffer)
	l.heard.Store(true)
	return n, err
}

func (c *Conn) readLoop() {
	for {
		frame, err := c.frames.Read()
		switch {
		case errors.Is(err, io.EOF):
			err = errors.New("the node closed the connection")
		case err == nil && string(frame.ID) == goodbyeID:
			c.mu.Lock()
			c.sentID = 0
			err = errors.New("the node is stopping")
			c.refuse(err)
			c.shut(err)
			c.mu.Unlock()
		}
		if err != nil {
			c.fail(err)
			return
		}
		c.deliver(frame)
	}
}

func (c *Conn) deliver(frame textframe.Frame) {
	id, _ := textframe.ParseInt(frame.ID)
	var reply Reply
	var err error
	if frame.Kind != textframe.Error {
		reply = ownReply(frame)
	} else if err = Code(frame.Number); frame.Number == 503 || frame.Number == 504 {
		c.Distrust()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if call := c.calls[id]; call != nil {
		c.finish(call, reply, err)
	} else if stream := c.streams[id]; stream != nil {
		stream.deliver(reply, err)
	} else if id == c.probeID {
		c.probeID = 0
		for _, stream := range c.streams {
			if stream.id < id {
				stream.watched = max(stream.watched, reply.Number)
			}
		}
	}
}
