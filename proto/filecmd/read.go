package filecmd

import (
	"kvd/internal/kverr"
	"kvd/proto/wire"
	"kvd/service"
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

// whenReadable calls done, on any goroutine, once the node has the state. Pass
// what done is given to resolve, on the writer.
func (c ReadCall) whenReadable(at At, done func(service.State, error)) {
	c.conn.AwaitWatches()
	switch {
	case at.Snapshot != 0:
		done(service.State{}, nil)
	case at.Rev != 0:
		c.reader.AtRevision(c.Request, at.Rev, done)
	default:
		c.reader.Latest(done)
	}
}

// resolve completes whenReadable by looking up a snapshot's id. That has to happen
// on the writer, where snapshots are added and removed, so that a read takes its
// place in order among those requests.
func (c ReadCall) resolve(at At, state service.State) (service.State, error) {
	if at.Snapshot == 0 {
		return state, nil
	}
	snapshot, ok := c.conn.snapshots.Get(at.Snapshot)
	if !ok {
		return service.State{}, kverr.ErrInvalidSnapshot
	}
	return c.reader.AtSnapshot(snapshot), nil
}

// withState calls use on the writer once the state can be read, or else fails the
// call. Like any producer, use runs again if it finds no room.
func (c ReadCall) withState(at At, use func(*wire.Out, service.State)) {
	c.whenReadable(at, func(state service.State, err error) {
		if err != nil {
			c.Fail(err)
			return
		}
		c.Request.Post(func(out *wire.Out) {
			resolved, err := c.resolve(at, state)
			if err != nil {
				c.finish(out, Item{}, err)
				return
			}
			use(out, resolved)
		})
	})
}

// Get answers with a file's Cas and Value, which are zero if it is missing.
func (c ReadCall) Get(path string, at At) {
	c.withState(at, func(out *wire.Out, state service.State) { c.sendFile(out, state, path, nil) })
}

// sendFile finishes the call with the file at path, unless there is no room for it
// yet. If ifMissing is set, it takes over for a missing file, with the revision at
// which it was missing.
func (c ReadCall) sendFile(out *wire.Out, state service.State, path string, ifMissing func(store.Revision)) {
	var missing, sent bool
	rev, err := state.Get(path, func(file tree.File) {
		if file.Rev == tree.Missing && ifMissing != nil {
			missing = true
			return
		}
		// The value is encoded inside the view, which saves copying it.
		sent = out.Room(len(file.Value))
		if sent {
			c.Reply.Done(out, Item{Cas: file.Rev, Value: file.Value}, nil)
		}
	})
	switch {
	case err != nil:
		c.finish(out, Item{}, err)
	case missing:
		ifMissing(rev)
	case sent:
		c.Request.Finish(false)
	}
}

// Snap answers with the ID and Rev of a new snapshot.
func (c ReadCall) Snap() {
	c.withState(At{}, func(out *wire.Out, state service.State) {
		snapshot, err := state.Pin()
		if err != nil {
			c.finish(out, Item{}, err)
			return
		}
		id, err := c.conn.snapshots.Add(snapshot)
		c.finish(out, Item{ID: id, Rev: snapshot.Rev()}, err)
	})
}

// DelSnap releases a snapshot, after the reads of it that were sent earlier have
// begun. An unknown id succeeds too.
func (c ReadCall) DelSnap(id int64) {
	c.conn.AwaitWatches()
	c.Request.Post(func(out *wire.Out) {
		c.conn.snapshots.Remove(id)
		c.finish(out, Item{}, nil)
	})
}
