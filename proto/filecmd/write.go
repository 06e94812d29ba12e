package filecmd

import (
	"errors"
	"fmt"

	"kvd/internal/kverr"
	"kvd/proto/wire"
	"kvd/session"
	"kvd/store"
	"kvd/store/tree"
)

var errNoCheckin = fmt.Errorf("%w: check in on this connection first", kverr.ErrNoSession)

// Write applies ops, all or none, and answers with the revision of the last
// change as both Cas and Rev.
func (c *Client) Write(call Call, ops ...tree.Op) {
	if c.admitWrite(call) {
		c.backend.WriteFiles(ops, func(rev store.Revision, err error) { call.answer(Item{Cas: rev, Rev: rev}, err) })
	}
}

// SetEphemeral is Write for a file that ends with the connection's session.
func (c *Client) SetEphemeral(call Call, op tree.Op) {
	if c.admitWrite(call) && c.findSession(call, &op.Session) {
		c.Write(call, op)
	}
}

func (c *Client) findSession(call Call, name *string) bool {
	current := c.session.Load()
	if current == nil {
		call.Fail(errNoCheckin)
		return false
	}
	*name = *current
	return true
}

// Noop answers after one round of consensus.
func (c *Client) Noop(call Call) {
	if c.admitWrite(call) {
		c.backend.Noop(func(_ store.Revision, err error) { call.answer(Item{}, err) })
	}
}

// Checkin creates or renews a session, and answers shortly before its deadline.
// It is the connection's session from now on, even if the call is cancelled,
// unless it turns out to be refused.
func (c *Client) Checkin(call Call, name string, cas store.Revision) {
	if !c.admitWrite(call) {
		return
	}
	if _, err := session.Path(name); call.failed(err) || call.failed(call.Request.Wait()) {
		return
	}
	previous := c.session.Swap(&name)
	call.Request.OnEnd(c.backend.Checkin(name, cas, func(err error) {
		if err != nil && !errors.Is(err, kverr.ErrUnknown) {
			c.session.CompareAndSwap(&name, previous)
		}
		call.answer(Item{}, err)
	}))
}

// Lock waits its turn to create the file, and answers with its Cas. An ephemeral
// lock ends with the connection's session.
func (c *Client) Lock(call Call, path string, value []byte, ephemeral bool) {
	var owner string
	if !c.admitWrite(call) || ephemeral && !c.findSession(call, &owner) || call.failed(call.Request.Wait()) {
		return
	}
	call.Request.OnEnd(c.backend.LockFile(path, value, owner, func(cas store.Revision, err error) {
		if call.failed(err) {
			return
		}
		// A cancel or a disconnect can still keep the reply from leaving, and
		// then nobody would release the lock.
		told := false
		call.Request.OnEnd(func() {
			if !told {
				c.backend.WriteFiles([]tree.Op{{Action: tree.Delete, Path: path, Cas: cas}}, func(store.Revision, error) {})
			}
		})
		call.Request.Post(func(out *wire.Out) {
			told = true
			call.finish(out, Item{Cas: cas, Rev: cas}, nil)
		})
	}))
}
