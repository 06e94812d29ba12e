package filecmd

import (
	"errors"

	"kvd/internal/kverr"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store/tree"
)

// Stat answers with a file's Cas and Len, with tree.Directory and the number of
// entries, or with zeros.
func (c ReadCall) Stat(path string, at At) {
	c.withState(at, func(out *wire.Out, state service.State) {
		file, listing, err := c.look(state, path)
		if listing == nil {
			c.finish(out, file, err)
			return
		}
		c.Request.OnEnd(listing.Close)
		c.count(out, listing)
	})
}

// look returns the Cas and Len of the file at path, or else the listing of that directory.
func (c ReadCall) look(state service.State, path string) (Item, *service.Listing, error) {
	snapshot, err := state.Pin()
	if err != nil {
		return Item{}, nil, err
	}
	defer snapshot.Release()
	state = c.reader.AtSnapshot(snapshot)
	var item Item
	_, err = state.Get(path, func(file tree.File) {
		item = Item{Cas: file.Rev, Len: len(file.Value)}
	})
	if !errors.Is(err, kverr.ErrIsDir) {
		return item, nil, err
	}
	page := service.Page{HideStreamingFiles: c.conn.HideStreamingFiles}
	listing, err := state.ListNames(path, page)
	return Item{}, listing, err
}

// count finishes the call with the number of entries. A large directory takes many
// turns, between which the connection's other replies go out.
func (c ReadCall) count(out *wire.Out, listing *service.Listing) {
	entries := 0
	step := func(out *wire.Out) (more bool) {
		done, err := listing.Step(func(service.Entry) service.Verdict {
			entries++
			return service.Continue
		})
		if done || err != nil {
			c.finish(out, Item{Cas: tree.Directory, Len: entries}, err)
			return false
		}
		return true
	}
	more := step(out)
	if more {
		wake := c.Request.Stream(step)
		wake()
	}
}
