package wire

import (
	"net"
	"time"
)

// All writes through a node wait in one queue for the log. So that one connection's
// pipeline cannot fill that queue, its reader pauses while it has backlogWrites or
// more under way, and they come to backlogBytes or more. Two writes let one be logged
// while the other is applied, and the bytes are enough for small ones to fill batches.
const (
	backlogWrites = 2
	backlogBytes  = 1 << 20
)

// largeWrite is the size from which a write gives way when the store is crowded.
const largeWrite = 256 << 10

// A backlog counts a connection's writes whose outcome is not yet known.
type backlog struct {
	writes, bytes int
	// forgiven counts the times that it was emptied after Limits.PaceTime.
	forgiven int
}

func (b backlog) full() bool { return b.writes >= backlogWrites && b.bytes >= backlogBytes }

// PaceWrite waits until the connection's backlog has room, and adds the request to it.
// Only the reader may call it, just before it starts a write. It fails only if the
// connection closes. The write counts as its own size and that of what it replaces.
//
// The request leaves the backlog when its reply is posted, and not when that is sent,
// so the pause depends neither on the client's reading nor on the order of replies. It
// also leaves when it begins to Wait, since it may then depend on a later request.
//
// No pause lasts longer than Limits.PaceTime. A reply may be held for a long job, and
// the check-ins behind it must still be read in time.
func (r *Request) PaceWrite(replaced int) error {
	c := r.conn
	size := max(r.cost-requestCost, 1) + replaced
	if size >= largeWrite {
		c.awaitStore()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.backlog.full() {
		if err := c.awaitBacklog(); err != nil {
			return err
		}
	}
	if !r.ended {
		r.inBacklog = size
		r.backlogForgiven = c.backlog.forgiven
		c.backlog.writes++
		c.backlog.bytes += r.inBacklog
	}
	return nil
}

// awaitStore holds a large write back while the store is crowded. Once that is full,
// every write has to wait for a checkpoint, and the small ones should not.
func (c *Conn) awaitStore() {
	const poll = 2 * time.Millisecond
	isCrowded := c.server.cfg.StoreIsCrowded
	if isCrowded == nil {
		return
	}
	deadline := time.Now().Add(c.Limits().PaceTime)
	for isCrowded() && c.ctx.Err() == nil && time.Now().Before(deadline) {
		time.Sleep(poll)
	}
}

// awaitBacklog waits until the backlog has room. The caller holds mu, which it
// releases meanwhile.
func (c *Conn) awaitBacklog() error {
	patience := time.NewTimer(c.Limits().PaceTime)
	defer patience.Stop()
	for c.backlog.full() {
		c.mu.Unlock()
		select {
		case <-c.wakeReader:
			c.mu.Lock()
		case <-patience.C:
			c.mu.Lock()
			c.backlog = backlog{forgiven: c.backlog.forgiven + 1}
		case <-c.ctx.Done():
			c.mu.Lock()
			return net.ErrClosed
		}
	}
	return nil
}

// leaveBacklog undoes PaceWrite, if need be. The caller holds conn.mu.
func (r *Request) leaveBacklog() {
	c := r.conn
	if r.inBacklog == 0 || r.backlogForgiven != c.backlog.forgiven {
		return
	}
	wasFull := c.backlog.full()
	c.backlog.writes--
	c.backlog.bytes -= r.inBacklog
	r.inBacklog = 0
	if wasFull {
		signal(c.wakeReader)
	}
}
