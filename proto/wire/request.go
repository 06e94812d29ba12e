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
	prev, next *Request
	cost       int
	tag        Tag
	tagged     bool
	waiting    bool
	ended      bool
	paused     bool
	parked     []Producer
	onEnd      func()
}

// Begin admits the frame just read as a request, which must be finished. It
// waits while the connection has its fill of running requests, and fails only
// if the connection closes. The frame's bytes stay charged until the request ends.
func (c *Conn) Begin(verb string) (*Request, error) {
	c.readStalled.Store(0)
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
	if r.next = c.live; r.next != nil {
		r.next.prev = r
	}
	c.live = r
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
		r.cost, c.frameCost = r.cost+n, c.frameCost-n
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
		r.tag, r.tagged = tag, true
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
	if r != nil {
		r.untag()
		r.over.Store(true)
	}
	c.mu.Unlock()
	if r != nil {
		c.Post(func(*Out) { r.Finish(false) })
	}
	return r != nil
}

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
	if err := kverr.CheckSize("the number of waiting requests", c.waiting+1, c.server.cfg.Limits.Waiting); err != nil {
		return err
	}
	if err := c.Hold(r.cost); err != nil {
		return err
	}
	r.stopRunning()
	r.waiting = true
	c.waiting++
	return nil
}

func (r *Request) stopRunning() {
	c := r.conn
	c.input.give(r.cost)
	if c.running == c.server.cfg.Limits.Running {
		signal(c.wakeReader)
	}
	if c.running--; c.running == 0 && c.draining {
		signal(c.wakeWriter)
	}
}

// OnEnd has f run when the request ends, however it does: on the writer, so never
// beside one of its producers. If it has ended already, f runs at once. Later
// hooks run first.
func (r *Request) OnEnd(f func()) {
	r.conn.mu.Lock()
	ended := r.ended
	if earlier := r.onEnd; earlier != nil {
		r.onEnd = func() { f(); earlier() }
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
	answered := !r.over.Swap(true) && !c.closed
	r.ended = true
	r.untag()
	r.unlink()
	if r.waiting {
		c.waiting--
		c.Unhold(r.cost)
	} else {
		r.stopRunning()
	}
	hook, timed := r.onEnd, answered && !r.waiting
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
