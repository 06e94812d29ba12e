package wire

import "net"

// All writes through a node wait in one queue for the log. So that one connection's
// pipeline cannot fill that queue, its reader pauses while it has backlogWrites or
// more under way, and they come to backlogBytes or more. Two writes let one be logged
// while the other is applied, and the bytes are enough for small ones to fill batches.
const (
	backlogWrites = 2
	backlogBytes  = 1 << 20
)

// A backlog counts a connection's writes whose outcome is not yet known.
type backlog struct{ writes, bytes int }

func (b backlog) full() bool { return b.writes >= backlogWrites && b.bytes >= backlogBytes }

// PaceWrite waits until the connection's backlog has room, and adds the request to it.
// Only the reader may call it, just before it starts a write. It fails only if the
// connection closes.
//
// The request leaves the backlog when its reply is posted, and not when that is sent,
// so the pause depends neither on the client's reading nor on the order of replies. It
// also leaves when it begins to Wait, since it may then depend on a later request.
func (r *Request) PaceWrite() error {
	c := r.conn
	c.mu.Lock()
	for c.backlog.full() {
		c.mu.Unlock()
		select {
		case <-c.wakeReader:
		case <-c.ctx.Done():
			return net.ErrClosed
		}
		c.mu.Lock()
	}
	defer c.mu.Unlock()
	if !r.ended {
		r.inBacklog = max(r.cost-requestCost, 1)
		c.backlog.writes++
		c.backlog.bytes += r.inBacklog
	}
	return nil
}

// leaveBacklog undoes PaceWrite, if need be. The caller holds conn.mu.
func (r *Request) leaveBacklog() {
	if r.inBacklog == 0 {
		return
	}
	c := r.conn
	wasFull := c.backlog.full()
	c.backlog.writes--
	c.backlog.bytes -= r.inBacklog
	r.inBacklog = 0
	if wasFull {
		signal(c.wakeReader)
	}
}
