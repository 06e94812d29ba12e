package obigclient

import (
	"context"
	"errors"
	"io"

	"kvd/proto/obig/textframe"
)

const (
	maxQueued     = 4 << 20 // bytes that a stream holds for its consumer
	replyOverhead = 160     // bytes counted for each queued reply, beside its elements
)

// ErrOverflow ends a Drop stream whose consumer fell behind. It follows the
// replies that were queued, so the consumer can ask again from there.
var ErrOverflow = errors.New("the stream was not read fast enough")

// WhenFull says what a stream does when its consumer falls behind.
type WhenFull bool

const (
	// Drop cancels the stream.
	Drop WhenFull = false
	// Pause stops reading the socket, as long as no other request awaits a
	// reply. It is for a stream that has the connection to itself.
	Pause WhenFull = true
)

// Stream is a request that has many replies, or that can be cancelled. It is
// for one goroutine.
type Stream struct {
	conn     *Conn
	id       int64
	whenFull WhenFull
	place    revisionPlace
	ready    chan struct{} // wakes the consumer

	// The consumer takes the whole queue at a time, so that it seldom needs conn.mu.
	batch []Reply
	next  int // the position in batch of the first reply that Next has not returned

	// Guarded by conn.mu.
	queue       []Reply
	queuedBytes int
	err         error // why the stream has ended; io.EOF after its last reply or Close
	watched     int64
}

// Open sends a request without blocking. The stream must be closed.
func (c *Conn) Open(whenFull WhenFull, args ...Arg) *Stream {
	s := &Stream{conn: c, whenFull: whenFull, ready: make(chan struct{}, 1)}
	s.place = revisionPlaceOf(args)
	c.mu.Lock()
	defer c.mu.Unlock()
	s.id, s.err = c.enqueueLocked(args)
	if s.err == nil {
		c.streams[s.id] = s
	}
	return s
}

// Next returns the next reply, or io.EOF after the last. Any reply but an array
// ends the stream. A final "+OK" is not returned: io.EOF stands for it.
func (s *Stream) Next(ctx context.Context) (Reply, error) {
	if err := ctx.Err(); err != nil {
		return Reply{}, err
	}
	for s.next == len(s.batch) {
		if err := s.refill(); err != nil {
			return Reply{}, err
		}
		if len(s.batch) > 0 {
			break
		}
		select {
		case <-s.ready:
		case <-ctx.Done():
			return Reply{}, ctx.Err()
		}
	}
	reply := s.batch[s.next]
	s.batch[s.next] = Reply{}
	s.next++
	return reply, nil
}

// refill makes the queue the consumer's batch, and reuses the spent batch as the
// queue. It returns the stream's error only once no reply is left.
func (s *Stream) refill() error {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	s.batch, s.queue = s.queue, s.batch[:0]
	s.next = 0
	s.queuedBytes = 0
	c.resume.Signal()
	if len(s.batch) > 0 {
		return nil
	}
	return s.err
}

// Watched is a revision up to which the node is known to have sent all of a
// watch's changes.
func (s *Stream) Watched() int64 {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return s.watched
}

// Close cancels the request. It returns the failure that had ended it, if any.
func (s *Stream) Close() error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if s.err == nil {
		s.cancelLocked(io.EOF)
	}
	if errors.Is(s.err, io.EOF) {
		return nil
	}
	return s.err
}

// deliverLocked queues a reply, or ends the stream with err. It runs on readLoop, and
// for a full Pause stream it blocks there, with conn.mu released, until the consumer
// catches up or another request needs the socket to be read.
func (s *Stream) deliverLocked(reply Reply, err error) {
	if err != nil {
		s.endLocked(err)
		return
	}
	if reply.Kind != textframe.OK {
		s.queue = append(s.queue, reply)
		s.queuedBytes += reply.Size() + replyOverhead
	}
	if reply.Kind != textframe.Array {
		s.endLocked(io.EOF)
		return
	}
	signal(s.ready)
	if s.queuedBytes > maxQueued && s.whenFull == Drop {
		s.cancelLocked(ErrOverflow)
	}
	c := s.conn
	for s.queuedBytes > maxQueued && s.err == nil && len(c.calls)+len(c.streams) == 1 {
		c.paused = true
		c.resume.Wait()
		c.paused = false
	}
}

// cancelLocked ends the stream and tells the node to stop sending it.
func (s *Stream) cancelLocked(err error) {
	s.conn.postLocked(Text("CANCEL"), Int(s.id))
	s.endLocked(err)
}

// endLocked ends the stream. Its consumer gets err after the replies that are queued.
func (s *Stream) endLocked(err error) {
	delete(s.conn.streams, s.id)
	s.err = err
	signal(s.ready)
	s.conn.resume.Signal()
}
