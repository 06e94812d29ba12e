package obigclient

import (
	"context"
	"errors"
	"io"

	"kvd/proto/obig/textframe"
)

const (
	maxQueued     = 4 << 20 // bytes that a stream holds for its consumer
	replyOverhead = 160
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
	ready    chan struct{}
	taken    []Reply // the consumer's batch, read up to next
	next     int

	// Guarded by conn.mu.
	queue   []Reply
	bytes   int
	err     error
	watched int64
}

// Open sends a request without blocking. The stream must be closed.
func (c *Conn) Open(whenFull WhenFull, args ...Arg) *Stream {
	s := &Stream{conn: c, whenFull: whenFull, ready: make(chan struct{}, 1)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.id, s.err = c.enqueue(args); s.err == nil {
		c.streams[s.id] = s
	}
	return s
}

// Next returns the next reply. Any reply but an array is the last, and io.EOF
// follows it, or stands for it if it is "+OK".
func (s *Stream) Next(ctx context.Context) (Reply, error) {
	if err := ctx.Err(); err != nil {
		return Reply{}, err
	}
	for s.next == len(s.taken) {
		if err := s.take(); err != nil {
			return Reply{}, err
		}
		if len(s.taken) > 0 {
			break
		}
		select {
		case <-s.ready:
		case <-ctx.Done():
			return Reply{}, ctx.Err()
		}
	}
	reply := s.taken[s.next]
	s.taken[s.next] = Reply{}
	s.next++
	return reply, nil
}

func (s *Stream) take() error {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	s.taken, s.queue, s.next, s.bytes = s.queue, s.taken[:0], 0, 0
	c.resume.Signal()
	if len(s.taken) > 0 {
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
		s.cancel(io.EOF)
	}
	if errors.Is(s.err, io.EOF) {
		return nil
	}
	return s.err
}

func (s *Stream) deliver(reply Reply, err error) {
	if err != nil {
		s.end(err)
		return
	}
	if reply.Kind != textframe.OK {
		s.queue = append(s.queue, reply)
		s.bytes += reply.Size() + replyOverhead
	}
	if reply.Kind != textframe.Array {
		s.end(io.EOF)
		return
	}
	signal(s.ready)
	if s.bytes > maxQueued && s.whenFull == Drop {
		s.cancel(ErrOverflow)
	}
	c := s.conn
	for s.bytes > maxQueued && s.err == nil && len(c.calls)+len(c.streams) == 1 {
		c.paused = true
		c.resume.Wait()
		c.paused = false
	}
}

func (s *Stream) cancel(err error) {
	s.conn.post(Text("CANCEL"), Int(s.id))
	s.end(err)
}

func (s *Stream) end(err error) {
	delete(s.conn.streams, s.id)
	s.err = err
	signal(s.ready)
	s.conn.resume.Signal()
}
