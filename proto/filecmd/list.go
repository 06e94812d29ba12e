package filecmd

import (
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store/tree"
)

// Walk sends the Path, Cas and Value of each file that matches glob, in walk order.
func (c ReadCall) Walk(pattern string, at At, page service.Page) {
	c.conn.AwaitWatches()
	glob, err := c.parseGlob(pattern)
	if err != nil {
		c.Fail(err)
		return
	}
	page.HideStreamingFiles = c.conn.HideStreamingFiles
	c.list(at, func(state service.State) (*service.Listing, error) {
		return state.Walk(glob, page)
	})
}

// parseGlob charges the request for the automaton of a glob with wildcards. That
// can block, so only the reader may pass such a glob.
func (c ReadCall) parseGlob(pattern string) (*tree.Glob, error) {
	glob, err := tree.ParseGlob(pattern)
	if err != nil || glob.AutomatonSize() == 0 {
		return glob, err
	}
	return glob, c.Request.Charge(glob.AutomatonSize())
}

// GetDir sends each name in a directory as a Path, in byte order.
func (c ReadCall) GetDir(dir string, at At, page service.Page) {
	c.conn.AwaitWatches()
	if err := tree.CheckPath(dir); err != nil { // which needs no quorum
		c.Fail(err)
		return
	}
	page.HideStreamingFiles = c.conn.HideStreamingFiles
	c.list(at, func(state service.State) (*service.Listing, error) {
		return state.ListNames(dir, page)
	})
}

// listStream passes the entries of a listing to a call. Once it has been woken, it
// belongs to the writer.
type listStream struct {
	ReadCall
	at    At
	state service.State
	open  func(service.State) (*service.Listing, error)
	// listing is opened at the first turn, so a request that waits for its turn pins nothing.
	listing *service.Listing
}

func (c ReadCall) list(at At, open func(service.State) (*service.Listing, error)) {
	stream := &listStream{ReadCall: c, at: at, open: open}
	wake := c.Request.Stream(stream.step)
	c.whenReadable(at, func(state service.State, err error) {
		if err != nil {
			stream.Fail(err)
			return
		}
		stream.state = state
		wake()
	})
}

// step is one turn of the stream on the writer.
func (s *listStream) step(out *wire.Out) (more bool) {
	done, err := s.send(out)
	if done || err != nil {
		s.finish(out, Item{}, err)
		return false
	}
	wire.Yield()
	return true
}

func (s *listStream) send(out *wire.Out) (done bool, err error) {
	if s.listing == nil {
		state, err := s.resolve(s.at, s.state)
		if err != nil {
			return false, err
		}
		s.listing, err = s.open(state)
		if err != nil {
			return false, err
		}
		s.Request.OnEnd(s.listing.Close)
	}
	return s.listing.Step(func(entry service.Entry) service.Verdict {
		return s.sendEntry(out, entry)
	})
}
