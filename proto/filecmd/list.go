package filecmd

import (
	"errors"
	"math"

	"kvd/internal/kverr"
	"kvd/proto/wire"
	"kvd/store"
	"kvd/store/tree"
)

// None is the Limit of a page without entries.
const None = -1

// Page selects part of a listing. The zero Page is all of it.
type Page struct {
	Offset int
	Limit  int // 0 means no limit
	// Cursors, if set, lets a page start where an earlier one stopped.
	Cursors *Cursors
}

// Walk sends the Path, Cas and Value of each file that matches glob, in walk order.
func (c *Client) Walk(call Call, glob string, at At, page Page) {
	if !c.admitRead(call) {
		return
	}
	if g := parseGlob(call, glob); g != nil {
		if g.AutomatonSize() > maxCursorSize {
			page.Cursors = nil
		}
		c.list(call, walkOf(g), at, page)
	}
}

// parseGlob returns nil if it has failed the call. A glob with wildcards is
// charged to the request, so only the reader may pass one.
func parseGlob(call Call, pattern string) *tree.Glob {
	g, err := tree.ParseGlob(pattern)
	if err == nil && g.AutomatonSize() > 0 {
		err = call.Request.Charge(g.AutomatonSize())
	}
	if call.failed(err) {
		return nil
	}
	return g
}

// GetDir sends each name in a directory as a Path, in byte order.
func (c *Client) GetDir(call Call, dir string, at At, page Page) {
	if c.admitRead(call) && !call.failed(tree.CheckPath(dir)) {
		c.list(call, listingOf(dir), at, page)
	}
}

func (c *Client) list(call Call, s scan, at At, page Page) {
	l := &lister{client: c, call: call, scan: s, page: page}
	c.whenReadable(call, at, call.Request.Stream(func(out *wire.Out) bool {
		var err error
		if l.snap == nil {
			err = l.open(at)
		}
		done := false
		if err == nil {
			done, err = l.step(out)
		}
		if err != nil || done {
			call.finish(out, Item{}, err)
		}
		return err == nil && !done
	}))
}

// lister sends a page of a scan, a short view at a time.
type lister struct {
	client *Client
	call   Call
	snap   *store.Snapshot
	scan   scan
	page   Page
	trail  []scan // where earlier pages stopped
}

func (l *lister) open(at At) (err error) {
	if l.snap, err = l.client.pin(at); err != nil {
		return err
	}
	l.call.Request.OnEnd(l.snap.Release)
	if l.scan.glob == nil {
		if err := l.snap.View(l.checkDirectory); err != nil {
			return err
		}
	}
	if l.page.Cursors != nil && l.page.Offset > 0 {
		if l.trail = l.page.Cursors.resume(l.client.backend, l.snap, l.scan.subject, l.page.Offset); len(l.trail) > 0 {
			l.scan = l.trail[len(l.trail)-1]
		}
	}
	return nil
}

func (l *lister) checkDirectory(v *store.View) error {
	file, err := tree.Get(v, l.scan.dir)
	switch {
	case errors.Is(err, kverr.ErrIsDir):
		return nil
	case file.Rev == tree.Missing:
		return ErrNoEntry
	}
	return kverr.ErrNotDir
}

func (l *lister) step(out *wire.Out) (done bool, err error) {
	if err := l.client.mayRead(); err != nil || l.page.Limit == None {
		return true, err
	}
	end := math.MaxInt
	if l.page.Limit > 0 {
		end = l.page.Offset + l.page.Limit
	}
	err = l.snap.View(func(v *store.View) error {
		done = l.scan.step(v, func(item Item) verdict {
			if l.scan.offset < l.page.Offset {
				return goOn
			}
			if !out.Room(len(item.Path) + len(item.Value)) {
				return putBack
			}
			l.call.Reply.Item(out, item)
			if out.Full() || l.scan.offset+1 == end {
				return stop
			}
			return goOn
		})
		return nil
	})
	if err != nil || l.scan.offset != end {
		return done, err
	}
	if l.page.Cursors != nil {
		l.page.Cursors.keep(l.snap.Rev(), append(l.trail, l.scan))
	}
	return true, nil
}
