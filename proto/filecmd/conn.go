package filecmd

import (
	"fmt"
	"sync"
	"sync/atomic"

	"kvd/internal/kverr"
	"kvd/proto/wire"
	"kvd/service/auth"
	"kvd/store"
	"kvd/store/tree"
	"kvd/watch"
)

// ErrNoEntry is the ErrNotDir of listing a path that does not exist.
var ErrNoEntry = fmt.Errorf("%w: no such path", kverr.ErrNotDir)

// Backend is what this package needs of a node. See package service.
type Backend interface {
	Linearize(done func(error))
	View(read func(*store.View) error) error
	Rev() store.Revision
	Pin() *store.Snapshot
	PinAt(rev store.Revision) (*store.Snapshot, error)
	AtRevision(rev store.Revision, done func(error)) (cancel func())
	Watch(glob *tree.Glob, from store.Revision, wake func()) (*watch.Watcher, error)

	WriteFiles(ops []tree.Op, done func(store.Revision, error))
	Noop(done func(store.Revision, error))
	Checkin(name string, cas store.Revision, done func(error)) (cancel func())
	LockFile(path string, value []byte, session string, done func(store.Revision, error)) (cancel func())
}

// Item is a file, a change or a result. Each method says which fields it sets.
type Item struct {
	Path  string
	Value []byte         // valid only during the call that shows it
	Cas   store.Revision // the file's; tree.Missing after a delete
	Rev   store.Revision // the store's, or the change's
	Len   int
	ID    int64 // of a snapshot
}

// Replier words the replies to one request. Its methods run on the connection's
// writer, perhaps inside a view of the store, and only append to out.
type Replier interface {
	// Item is an entry of a listing, or a change.
	Item(out *wire.Out, item Item)
	// Done ends the request, unless it was cancelled. If it reports an error it
	// is not inside a view.
	Done(out *wire.Out, result Item, err error)
}

// Starter is a Replier that acknowledges a watch.
type Starter interface {
	// Started is called once the watch is in force, before any Item.
	Started(out *wire.Out)
}

// Call is a request and the way to answer it. Whichever method is given it
// finishes the request.
type Call struct {
	Request *wire.Request
	Reply   Replier
}

// Fail answers with err.
func (c Call) Fail(err error) { c.answer(Item{}, err) }

// Succeed answers with result.
func (c Call) Succeed(result Item) { c.answer(result, nil) }

func (c Call) answer(result Item, err error) {
	c.Request.Post(func(out *wire.Out) { c.finish(out, result, err) })
}

func (c Call) finish(out *wire.Out, result Item, err error) {
	if err != nil {
		result = Item{}
	}
	c.Reply.Done(out, result, err)
	c.Request.Finish(err != nil)
}

// failed answers with err if there is one.
func (c Call) failed(err error) bool {
	if err != nil {
		c.Fail(err)
	}
	return err != nil
}

// Client is one connection's view of the tree. The methods that take a Call
// belong to the connection's reader, and return without waiting for the answer.
type Client struct {
	conn      *wire.Conn
	backend   Backend
	grant     atomic.Pointer[auth.Grant]
	session   atomic.Pointer[string]
	snapshots *wire.Handles[*store.Snapshot]
	starting  sync.WaitGroup // watches that are not yet in force
	following sync.Map       // of *follower: those that are
}

// NewClient returns the state of a new connection, which ends with it.
func NewClient(conn *wire.Conn, backend Backend, grant auth.Grant) *Client {
	c := &Client{conn: conn, backend: backend, snapshots: wire.NewHandles(conn, (*store.Snapshot).Release)}
	c.SetGrant(grant)
	return c
}

// Grant returns what the client may do.
func (c *Client) Grant() auth.Grant { return *c.grant.Load() }

// SetGrant records a login.
func (c *Client) SetGrant(g auth.Grant) { c.grant.Store(&g) }

func (c *Client) mayRead() error {
	if !c.Grant().CanRead() {
		return kverr.ErrDenied
	}
	return nil
}

// admitRead and admitWrite start every request but a watch. They wait for earlier
// watches, because clients take any later reply as proof that those are in force.
func (c *Client) admitRead(call Call) bool {
	c.starting.Wait()
	return !call.failed(c.mayRead())
}

func (c *Client) admitWrite(call Call) bool {
	c.starting.Wait()
	allowed := c.Grant().CanWrite()
	if !allowed {
		call.Fail(kverr.ErrDenied)
	}
	return allowed
}

// AwaitWatches does the same for a request that does not go through this package.
func (c *Client) AwaitWatches() { c.starting.Wait() }

// Cancel ends the request with that tag, if there is one, and succeeds. Nothing
// of that request follows the reply.
func (c *Client) Cancel(call Call, tag wire.Tag) {
	c.starting.Wait()
	if !call.Request.Has(tag) {
		c.conn.Cancel(tag)
	}
	call.Succeed(Item{})
}
