package filecmd

import (
	"kvd/proto/wire"
	"kvd/store"
	"kvd/store/tree"
	"kvd/watch"
)

// Watch sends the Rev, Path, Cas and Value of each change that matches glob, from
// a revision on, or from now if from is 0. It ends only by an error or a cancel.
func (c *Client) Watch(call Call, glob string, from store.Revision) {
	f := c.follow(call, glob, nil)
	switch {
	case f == nil:
	case from != 0:
		f.start(from)
	default:
		f.linearize(func() { f.start(c.backend.Rev() + 1) })
	}
}

// Monitor is Walk and then Watch, with no gap or overlap. Only changes have a Rev.
func (c *Client) Monitor(call Call, glob string) {
	if f := c.follow(call, glob, nil); f != nil {
		f.linearize(func() {
			snap := c.backend.Pin()
			call.Request.OnEnd(snap.Release)
			f.existing = &lister{client: c, call: call, snap: snap, scan: walkOf(f.glob)}
			f.start(snap.Rev() + 1)
		})
	}
}

// AwaitChange answers with the first change that Watch would send.
func (c *Client) AwaitChange(call Call, glob string, from store.Revision) {
	if f := c.follow(call, glob, func(tree.Event) bool { return true }); f != nil {
		f.start(from)
	}
}

// AwaitFile is Get, except that it waits for a missing file to be written.
func (c *Client) AwaitFile(call Call, path string) {
	if call.failed(tree.CheckPath(path)) { // a legal path is a glob that matches itself
		return
	}
	c.get(call, path, At{}, func(missingAt store.Revision) {
		if f := c.follow(call, path, func(e tree.Event) bool { return !e.Deleted }); f != nil {
			f.start(missingAt + 1)
		}
	})
}

// Watched answers with a Rev up to which every earlier watch of this connection
// has been sent all its changes. A quiet watch can be resumed after it, however
// long ago its last change left the history.
func (c *Client) Watched(call Call) {
	c.read(call, At{}, func(out *wire.Out) {
		rev := c.backend.Rev()
		for f := range c.following.Range {
			rev = min(rev, f.(*follower).watcher.Delivered())
		}
		call.finish(out, Item{Rev: rev}, nil)
	})
}

// follower passes a watcher's events to a call.
type follower struct {
	client *Client
	call   Call
	glob   *tree.Glob
	// answers, if set, picks the one event that ends the call. No other is sent.
	answers func(tree.Event) bool
	wake    func()

	// The writer's, once start has woken it.
	watcher  *watch.Watcher
	existing *lister // to be sent first
	started  bool
}

// follow returns nil if it has failed the call.
func (c *Client) follow(call Call, glob string, answers func(tree.Event) bool) *follower {
	if call.failed(c.mayRead()) {
		return nil
	}
	g := parseGlob(call, glob)
	if g == nil {
		return nil
	}
	f := &follower{client: c, call: call, glob: g, answers: answers}
	f.wake = call.Request.Stream(func(out *wire.Out) bool {
		more, err := f.step(out)
		if err != nil {
			call.finish(out, Item{}, err)
		}
		return more && err == nil
	})
	return f
}

// linearize keeps a node that lags from reporting old changes as new. Watches
// sent in a row share the wait.
func (f *follower) linearize(start func()) {
	f.client.starting.Add(1)
	f.client.backend.Linearize(func(err error) {
		defer f.client.starting.Done()
		if !f.call.failed(err) {
			start()
		}
	})
}

func (f *follower) start(from store.Revision) {
	var err error
	if f.watcher, err = f.client.backend.Watch(f.glob, from, f.wake); !f.call.failed(err) {
		f.client.following.Store(f, nil)
		f.call.Request.OnEnd(func() {
			f.client.following.Delete(f)
			f.watcher.Close()
		})
		f.wake()
	}
}

func (f *follower) step(out *wire.Out) (more bool, err error) {
	if err := f.client.mayRead(); err != nil {
		return false, err
	}
	if !f.started {
		if err := f.call.Request.Wait(); err != nil {
			return false, err
		}
		if starter, ok := f.call.Reply.(Starter); ok && f.answers == nil {
			starter.Started(out)
		}
		f.started = true
	}
	if f.existing == nil {
		return f.poll(out)
	}
	done, err := f.existing.step(out)
	if done {
		f.existing.snap.Release()
		f.existing = nil
	}
	return true, err
}

func (f *follower) poll(out *wire.Out) (more bool, err error) {
	var declined store.Revision
	answered := false
	more, err = f.watcher.Poll(func(e tree.Event) bool {
		if f.answers != nil && !f.answers(e) {
			return true
		}
		if !out.Room(len(e.Path) + len(e.Value)) {
			declined = e.Rev
			return false
		}
		item := Item{Rev: e.Rev, Path: e.Path, Cas: e.Rev, Value: e.Value}
		if e.Deleted {
			item.Cas = tree.Missing
		}
		if answered = f.answers != nil; answered {
			f.call.Reply.Done(out, item, nil)
			return false
		}
		f.call.Reply.Item(out, item)
		return !out.Full()
	})
	switch {
	case answered:
		f.call.Request.Finish(false)
		return false, nil
	case declined != 0 && err == nil:
		// A watcher cannot take an event back, but a new one can start at it.
		again, err := f.client.backend.Watch(f.glob, declined, f.wake)
		if err == nil {
			f.watcher.Close()
			f.watcher = again
		}
		return true, err
	}
	return more, err
}
