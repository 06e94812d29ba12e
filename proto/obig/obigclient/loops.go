package obigclient

import (
	"errors"
	"io"
	"net"
	"runtime"
	"time"

	"kvd/proto/obig/textframe"
)

const (
	writeStep  = 256 << 10
	keptBuffer = 1 << 20 // a larger write buffer is not reused

	// goodbyeID marks a stopping node's last frame. It promises that no write
	// which is still unanswered was started.
	goodbyeID = "goodbye"
)

// The monitor counts silence in ticks, so that a pause of this process is not
// held against the node.
const (
	defaultTick  = 250 * time.Millisecond
	probeTicks   = 4
	troubleTicks = 8
	hungTicks    = 32 // longer than a node waits for a quorum before it says so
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

// monitor owns the socket. It probes a node that is silent, or that has streams
// open, with WATCHED: only a node with a quorum answers that, and the answer says
// how far the watches have got.
func (c *Conn) monitor(tick time.Duration, stop <-chan struct{}) {
	defer c.socket.Close()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for ticks, silence := 1, 0; ; ticks++ {
		select {
		case <-c.done:
			return
		case <-stop:
			c.fail(net.ErrClosed)
			return
		case <-ticker.C:
		}
		c.mu.Lock()
		idle, retired := len(c.calls)+len(c.streams) == 0, c.refusal != nil
		if silence++; c.heard.Swap(false) || idle || c.paused {
			silence = 0
		}
		if due := silence == probeTicks || (len(c.streams) > 0 && ticks%probeTicks == 0); due && c.probeID == 0 {
			c.probeID = c.post(Text("WATCHED"))
		}
		c.mu.Unlock()
		switch {
		case idle && retired:
			c.Close()
		case silence == troubleTicks:
			c.Distrust()
		case silence == hungTicks:
			c.fail(errors.New("the node stopped answering"))
		}
	}
}
