package filecmd

import (
	"errors"
	"fmt"

	"kvd/internal/kverr"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
	"kvd/store/tree"
)

var errNoCheckin = fmt.Errorf("%w: check in on this connection first", kverr.ErrNoSession)

// Write applies ops, all or none, and answers with the revision of the last
// change as both Cas and Rev.
func (c WriteCall) Write(ops ...tree.Op) {
	c.conn.AwaitWatches()
	call := c.Call
	replaced := c.conn.replaced.estimate(c.writer.Reader(), ops)
	if err := call.Request.PaceWrite(replaced); err != nil {
		return // the request ends with its connection
	}
	write := c.writer.Write
	if c.conn.WritesMakeSessions {
		write = c.writer.WriteWithSessions
	}
	write(ops, func(rev store.Revision, err error) {
		call.answer(Item{Cas: rev, Rev: rev}, err)
	})
}

// SetEphemeral is Write for a file that ends with the connection's session.
func (c WriteCall) SetEphemeral(op tree.Op) { c.inSession(op, func(op tree.Op) { c.Write(op) }) }

// inSession calls run with op made ephemeral, or fails the call if the connection
// has no session.
func (c WriteCall) inSession(op tree.Op, run func(tree.Op)) {
	c.conn.AwaitWatches()
	session, ok := c.conn.checkins.session()
	if !ok {
		c.Fail(errNoCheckin)
		return
	}
	op.Session = session
	run(op)
}

// Noop answers after one round of consensus.
func (c WriteCall) Noop() {
	c.conn.AwaitWatches()
	c.writer.Noop(func(_ store.Revision, err error) { c.answer(Item{}, err) })
}

// Checkin creates or renews a session, and answers shortly before its deadline.
// It is the connection's session from now on, so that requests pipelined behind it
// can use it. It stays so if the call is cancelled, but not if it is refused.
func (c WriteCall) Checkin(name string, cas store.Revision) {
	c.conn.AwaitWatches()
	settle := c.conn.checkins.begin(name)
	written := func(err error) {
		refused := err != nil && !errors.Is(err, kverr.ErrUnknown)
		settle(refused)
		if err != nil {
			c.Fail(err)
		}
	}
	c.writer.Checkin(c.Request, name, cas, written, func() { c.Succeed(Item{}) })
}

// Lock waits its turn to create the file, and answers with its Cas.
func (c WriteCall) Lock(path string, value []byte) { c.lock(tree.Op{Path: path, Value: value}) }

// LockEphemeral is Lock for a file that ends with the connection's session.
func (c WriteCall) LockEphemeral(path string, value []byte) {
	c.inSession(tree.Op{Path: path, Value: value}, c.lock)
}

func (c WriteCall) lock(op tree.Op) {
	c.conn.AwaitWatches()
	c.writer.LockFile(c.Request, op, func(lock *service.FileLock, err error) {
		if err != nil {
			c.Fail(err)
			return
		}
		c.Request.Post(func(out *wire.Out) {
			lock.Keep()
			c.finish(out, Item{Cas: lock.Cas, Rev: lock.Cas}, nil)
		})
	})
}
