package filecmd

import (
	"kvd/internal/kverr"
	"kvd/proto/wire"
	"kvd/store"
	"kvd/store/tree"
)

// At says which state to read. The zero At is the newest, linearizably.
type At struct {
	// Snapshot is an id that Snap gave to this connection.
	Snapshot int64
	// Rev is a revision in the history, or one to wait for.
	Rev store.Revision
}

// whenReadable calls ready, which must not block, once pin can give that state.
// Otherwise it fails the call.
func (c *Client) whenReadable(call Call, at At, ready func()) {
	if at.Snapshot != 0 || at.Rev != 0 && at.Rev <= c.backend.Rev() {
		ready()
		return
	}
	// A revision that is ahead of this node is most often only on its way.
	c.backend.Linearize(func(err error) {
		switch {
		case call.failed(err):
		case at.Rev == 0:
			ready()
		default:
			call.Request.Post(func(*wire.Out) { c.awaitRevision(call, at.Rev, ready) })
		}
	})
}

func (c *Client) awaitRevision(call Call, rev store.Revision, ready func()) {
	if rev <= c.backend.Rev() {
		ready()
	} else if !call.failed(call.Request.Wait()) {
		call.Request.OnEnd(c.backend.AtRevision(rev, func(err error) {
			if !call.failed(err) && !call.failed(c.mayRead()) {
				ready()
			}
		}))
	}
}

// pin returns a snapshot for the caller to release.
func (c *Client) pin(at At) (*store.Snapshot, error) {
	switch {
	case at.Snapshot != 0:
		snap, ok := c.snapshots.Get(at.Snapshot)
		if !ok {
			return nil, kverr.ErrInvalidSnapshot
		}
		return snap.Clone(), nil
	case at.Rev != 0:
		return c.backend.PinAt(at.Rev)
	}
	return c.backend.Pin(), nil
}

func (c *Client) view(at At, read func(*store.View) error) error {
	if at == (At{}) {
		return c.backend.View(read)
	}
	snap, err := c.pin(at)
	if err != nil {
		return err
	}
	defer snap.Release()
	return snap.View(read)
}

// read runs produce on the writer once the state is readable.
func (c *Client) read(call Call, at At, produce wire.Producer) {
	if c.admitRead(call) {
		c.whenReadable(call, at, func() { call.Request.Post(produce) })
	}
}

// Get answers with a file's Cas and Value, which are zero if it is missing.
func (c *Client) Get(call Call, path string, at At) { c.get(call, path, at, nil) }

// get leaves a missing file to ifMissing, if that is set.
func (c *Client) get(call Call, path string, at At, ifMissing func(store.Revision)) {
	c.read(call, at, func(out *wire.Out) {
		var rev store.Revision
		var fits, missing bool
		err := c.view(at, func(v *store.View) error {
			file, err := tree.Get(v, path)
			rev, missing = v.Rev(), ifMissing != nil && file.Rev == tree.Missing
			if fits = err == nil && !missing && out.Room(len(file.Value)); fits {
				call.Reply.Done(out, Item{Cas: file.Rev, Value: file.Value}, nil)
			}
			return err
		})
		switch {
		case err != nil:
			call.finish(out, Item{}, err)
		case missing:
			ifMissing(rev)
		case fits:
			call.Request.Finish(false)
		}
	})
}

// Stat answers with a file's Cas and Len, with tree.Directory and the number of
// entries, or with zeros.
func (c *Client) Stat(call Call, path string, at At) {
	c.read(call, at, func(out *wire.Out) {
		var result Item
		snap, err := c.pin(at)
		if err == nil {
			defer snap.Release()
			result.Cas, result.Len, err = tree.Stat(snap, path)
		}
		call.finish(out, result, err)
	})
}

// Rev answers with the store's Rev.
func (c *Client) Rev(call Call) {
	if c.admitRead(call) {
		c.RevForAnyone(call)
	}
}

// RevForAnyone is Rev without the access check.
func (c *Client) RevForAnyone(call Call) {
	c.whenReadable(call, At{}, func() { call.Succeed(Item{Rev: c.backend.Rev()}) })
}

// Snap answers with the ID and Rev of a new snapshot.
func (c *Client) Snap(call Call) {
	c.read(call, At{}, func(out *wire.Out) {
		snap := c.backend.Pin()
		id, err := c.snapshots.Add(snap)
		call.finish(out, Item{ID: id, Rev: snap.Rev()}, err)
	})
}

// DelSnap releases a snapshot, after the reads of it that were sent earlier have
// begun. An unknown id succeeds too.
func (c *Client) DelSnap(call Call, id int64) {
	if c.admitRead(call) {
		call.Request.Post(func(out *wire.Out) {
			c.snapshots.Remove(id)
			call.finish(out, Item{}, nil)
		})
	}
}
