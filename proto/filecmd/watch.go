package filecmd

import (
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
	"kvd/store/tree"
)

// Watch sends the Rev, Path, Cas and Value of each change that matches pattern, from
// a revision on, or from now if from is 0. It ends only by an error or a cancel.
func (c ReadCall) Watch(pattern string, from store.Revision) {
	c.follow(pattern, service.WatchOptions{From: from}, nil)
}

// Monitor is Walk and then Watch, with no gap or overlap. Only changes have a Rev.
func (c ReadCall) Monitor(pattern string) {
	c.follow(pattern, service.WatchOptions{Initial: true}, nil)
}

// AwaitChange answers with the first change that Watch would send. from must be set.
// It waits on through a short loss of quorum.
func (c ReadCall) AwaitChange(pattern string, from store.Revision) {
	options := service.WatchOptions{From: from, Patient: true}
	c.follow(pattern, options, func(service.Entry) bool { return true })
}

// AwaitFile is Get, except that it waits for a missing file to be written.
func (c ReadCall) AwaitFile(path string) {
	// A legal path is also a glob, without wildcards, that matches only itself.
	if err := tree.CheckPath(path); err != nil {
		c.Fail(err)
		return
	}
	isWrite := func(entry service.Entry) bool { return entry.File.Rev != tree.Missing }
	c.withState(At{}, func(out *wire.Out, state service.State) {
		c.sendFile(out, state, path, func(missingAt store.Revision) {
			c.follow(path, service.WatchOptions{From: missingAt + 1}, isWrite)
		})
	})
}

// Watched answers with a Rev up to which every earlier watch of this connection
// has been sent all its changes. A quiet watch can be resumed after that revision,
// however long ago its own last change left the history.
func (c ReadCall) Watched() {
	c.withState(At{}, func(out *wire.Out, state service.State) {
		rev := state.Rev()
		for w := range c.conn.watches.Range {
			rev = min(rev, w.(*service.Watch).Delivered())
		}
		c.finish(out, Item{Rev: rev}, nil)
	})
}

// watchStream passes the entries of a watch to a call. Once it has been woken for
// the first time, it belongs to the writer.
type watchStream struct {
	ReadCall
	watch *service.Watch
	// isAnswer, if set, picks the one change that ends the call. No other is sent.
	isAnswer func(service.Entry) bool
	started  bool
}

func (c ReadCall) follow(pattern string, options service.WatchOptions, isAnswer func(service.Entry) bool) {
	glob, err := c.parseGlob(pattern)
	if err != nil {
		c.Fail(err)
		return
	}
	stream := &watchStream{ReadCall: c, isAnswer: isAnswer}
	wake := c.Request.Stream(stream.step)
	options.Glob = glob
	options.Wake = wake
	options.HideStreamingFiles = c.conn.HideStreamingFiles

	// A watch from now is in force only after a read-index round. The reader does not
	// wait for that here, so watches that are sent in a row share one round.
	conn := c.conn
	fromNow := options.From == 0
	if fromNow {
		conn.starting.Add(1)
	}
	c.reader.Watch(c.Request, options, func(w *service.Watch, err error) {
		if fromNow {
			defer conn.starting.Done()
		}
		if err != nil {
			stream.Fail(err)
			return
		}
		stream.watch = w
		conn.watches.Store(w, nil)
		stream.Request.OnEnd(func() { conn.watches.Delete(w) })
		wake()
	})
}

// step is one turn of the stream on the writer.
func (s *watchStream) step(out *wire.Out) (more bool) {
	more, err := s.poll(out)
	if err != nil {
		s.finish(out, Item{}, err)
		return false
	}
	return more
}

func (s *watchStream) poll(out *wire.Out) (more bool, err error) {
	if !s.started {
		if err := s.start(out); err != nil {
			return false, err
		}
	}
	if s.isAnswer != nil {
		return s.pollForAnswer(out)
	}
	return s.watch.Poll(func(entry service.Entry) service.Verdict {
		return s.sendEntry(out, entry)
	})
}

// start acknowledges the watch, unless the client has lost its right since it asked.
func (s *watchStream) start(out *wire.Out) error {
	if err := s.reader.Recheck(); err != nil {
		return err
	}
	if err := s.Request.Wait(); err != nil {
		return err
	}
	if starter, ok := s.Reply.(Starter); ok && s.isAnswer == nil {
		starter.Started(out)
	}
	s.started = true
	return nil
}

func (s *watchStream) pollForAnswer(out *wire.Out) (more bool, err error) {
	answered := false
	more, err = s.watch.Poll(func(entry service.Entry) service.Verdict {
		if !s.isAnswer(entry) {
			return service.Continue
		}
		if !hasRoom(out, entry) {
			return service.PutBack
		}
		s.Reply.Done(out, itemOf(entry), nil)
		answered = true
		return service.Stop
	})
	if answered {
		s.Request.Finish(false)
		return false, nil
	}
	return more, err
}
