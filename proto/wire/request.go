package wire

import (
	"net"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
)

// requestCost stands for a request's own structures and closures, in bytes.
const requestCost = 512

// Tag is the name that a client gives a request: a number, or text.
type Tag struct {
	Number uint64
	Text   string
}

// Request is an outstanding request. It is running at first, may become a
// waiting one, and ends by Finish, by Cancel or with its connection.
type Request struct {
	conn    *Conn
	metrics *verbMetrics
	start   time.Duration
	over    atomic.Bool // finished or cancelled: its producers are skipped

	// Guarded by conn.mu.
	prev, next      *Request
	cost            int // charged to input while running, and to held while waiting
	inBacklog       int // the bytes with which it counts in the connection's backlog, or 0
	backlogForgiven int // what backlog.forgiven was when it was added
	tag             Tag
	tagged          bool
	waiting         bool
	ended           bool // Finish has run; after a Cancel, that is later than over
	paused          bool
	parked          []Producer // posted while paused
	onEnd           func()
}

// Begin admits the frame just read as a request, which must be finished. It
// waits while the connection is at its limit of running requests, and fails only
// if the connection closes. The frame's bytes stay charged until the request ends.
func (c *Conn) Begin(verb string) (*Request, error) {
	c.readStalled.Store(0)
	c.noteRequest()
	if err := c.Charge(requestCost); err != nil {
		return nil, err
	}
	c.input.endOverdraft()
	r := &Request{conn: c, metrics: c.metrics.verb(verb), start: now(), cost: c.frameCost}
	c.mu.Lock()
	for c.running >= c.server.cfg.Limits.Running && !c.closed {
		c.mu.Unlock()
		select {
		case <-c.wakeReader:
		case <-c.ctx.Done():
			return nil, net.ErrClosed
		}
		c.mu.Lock()
	}
	defer c.mu.Unlock()
	if c.closed {
		return nil, net.ErrClosed
	}
	c.frameCost = 0
	c.running++
	r.link()
	r.metrics.requests.Inc()
	return r, nil
}

// Charge adds n bytes to what a running request is charged for, waiting for room
// if need be. Only the reader may call it, before the request is handed on.
func (r *Request) Charge(n int) error {
	c := r.conn
	if err := c.Charge(n); err != nil {
		return err
	}
	c.input.endOverdraft()
	c.mu.Lock()
	defer c.mu.Unlock()
	if !r.ended {
		r.cost += n
		c.frameCost -= n
	}
	return nil
}

// Claim names the request so that Cancel can find it. It reports false, and
// changes nothing, if an outstanding request has that tag.
func (r *Request) Claim(tag Tag) bool {
	c := r.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tags[tag] != nil {
		return false
	}
	if !r.ended {
		c.tags[tag] = r
		r.tag = tag
		r.tagged = true
	}
	return true
}

// Has reports whether the request has claimed tag.
func (r *Request) Has(tag Tag) bool {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	return r.tagged && r.tag == tag
}

// Cancel ends the request with that tag and reports whether there was one. The
// tag is free at once. Anything posted afterwards follows the request's last
// output and its OnEnd hooks.
func (c *Conn) Cancel(tag Tag) bool {
	c.mu.Lock()
	r := c.tags[tag]
	if r == nil {
		c.mu.Unlock()
		return false
	}
	r.untag()
	r.over.Store(true)
	c.mu.Unlock()
	c.Post(func(*Out) { r.Finish(false) })
	return true
}

// untag frees the request's tag. The caller holds conn.mu.
func (r *Request) untag() {
	if r.tagged {
		delete(r.conn.tags, r.tag)
		r.tagged = false
	}
}

// Wait turns a running request into one that may wait without end, as a watch or
// a lock does. It no longer holds up reading, nor the closing of the connection.
// Past a limit it returns an ErrTooLarge, and the request is still running.
func (r *Request) Wait() error {
	c := r.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.waiting || r.ended {
		return nil
	}
	limit := c.server.cfg.Limits.Waiting
	if err := kverr.CheckSize("the number of waiting requests", c.waiting+1, limit); err != nil {
		return err
	}
	if err := c.Hold(r.cost); err != nil {
		return err
	}
	if !r.paused { // a paused request waits only for its turn to answer
		r.leaveBacklog()
	}
	r.stopRunning()
	r.waiting = true
	c.waiting++
	return nil
}

// stopRunning gives back the request's input bytes and its place among the running
// requests. The caller holds conn.mu.
func (r *Request) stopRunning() {
	c := r.conn
	c.input.give(r.cost)
	if c.running == c.server.cfg.Limits.Running {
		signal(c.wakeReader)
	}
	c.running--
	if c.running == 0 && c.draining {
		signal(c.wakeWriter)
	}
}

// OnEnd has f run when the request ends, for whatever reason. f runs on the writer,
// and so never at the same time as a producer. If the request has ended already, f
// runs at once. Later hooks run first.
func (r *Request) OnEnd(f func()) {
	r.conn.mu.Lock()
	ended := r.ended
	if earlier := r.onEnd; earlier != nil {
		r.onEnd = func() {
			f()
			earlier()
		}
	} else if !ended {
		r.onEnd = f
	}
	r.conn.mu.Unlock()
	if ended {
		f()
	}
}

// Post queues p, which is skipped if the request ends first. It never blocks.
func (r *Request) Post(p Producer) { r.conn.post(task{r, p}) }

// Finish ends the request and frees its tag. Call it in the producer of the last
// reply; failed says whether that reply is an error. Further calls do nothing.
func (r *Request) Finish(failed bool) {
	c := r.conn
	c.mu.Lock()
	if r.ended {
		c.mu.Unlock()
		return
	}
	cancelled := r.over.Swap(true)
	// Latency is recorded only for a request that was answered and did not wait by design.
	timed := !cancelled && !c.closed && !r.waiting
	r.ended = true
	r.untag()
	r.unlink()
	r.leaveBacklog()
	if r.waiting {
		c.waiting--
		c.Unhold(r.cost)
	} else {
		r.stopRunning()
	}
	hook := r.onEnd
	r.onEnd = nil
	c.mu.Unlock()

	if failed {
		r.metrics.errors.Inc()
	}
	if timed {
		r.metrics.latency.Observe((now() - r.start).Seconds())
	}
	if hook != nil {
		hook()
	}
}

// link puts r at the head of the connection's outstanding requests. The caller holds conn.mu.
func (r *Request) link() {
	r.next = r.conn.live
	if r.next != nil {
		r.next.prev = r
	}
	r.conn.live = r
}

// unlink is the inverse of link.
func (r *Request) unlink() {
	if r.prev != nil {
		r.prev.next = r.next
	} else {
		r.conn.live = r.next
	}
	if r.next != nil {
		r.next.prev = r.prev
	}
	r.prev, r.next = nil, nil
}
