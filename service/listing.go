package service

import (
	"errors"
	"fmt"
	"math"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// ErrNoEntry is the ErrNotDir of listing a path that does not exist.
var ErrNoEntry = fmt.Errorf("%w: no such path", kverr.ErrNotDir)

// Entry is an element of a listing or of a watch.
type Entry struct {
	// Path is a whole path, except in the listing of a directory, where it is a name.
	Path string
	// File is the file at Path. Its Value is valid only during the call that shows
	// it. After a deletion its Rev is tree.Missing. A change has no Session.
	File tree.File
	// IsDir is set for a subdirectory in the listing of a directory.
	IsDir bool
	// Changed is the revision of a change, and 0 for a file that is only listed.
	Changed store.Revision
}

// Verdict is what the receiver of an entry wants next.
type Verdict int

const (
	// Continue takes the entry and asks for the next.
	Continue Verdict = iota
	// Stop takes the entry and ends the step.
	Stop
	// PutBack ends the step without the entry, which the next step offers again.
	PutBack
)

// NoEntries is the Limit of a page that has no entries.
const NoEntries = -1

// Page selects a part of a listing. The zero Page is all of it.
type Page struct {
	Offset int
	Limit  int // 0 means no limit
	// Cursors, if set, lets a page start where an earlier one stopped, and not by
	// counting Offset entries from the beginning.
	Cursors *Cursors
	// HideStreamingFiles leaves out /doozer and /ping, unless the directory or the glob
	// starts with that very name.
	HideStreamingFiles bool
}

// Listing reads a directory, or the files that match a glob, at one revision. It
// goes a short view at a time, so that a large listing or a slow client holds up
// nobody else. It is for one goroutine at a time, and must be closed.
type Listing struct {
	reader   Reader
	snapshot *store.Snapshot
	scan     scan
	page     Page
	trail    []scan // where earlier pages stopped
}

// Walk lists the files that match glob, in walk order.
func (s State) Walk(glob *tree.Glob, page Page) (*Listing, error) {
	return s.openListing(scanGlob(glob), page)
}

// ListNames lists the names in a directory, in byte order, without their files.
// It fails with ErrNotDir for a file, and with ErrNoEntry for a missing path.
func (s State) ListNames(dir string, page Page) (*Listing, error) {
	if err := tree.CheckPath(dir); err != nil {
		return nil, err
	}
	return s.openListing(scanDirectory(dir), page)
}

// ListFiles is ListNames with each entry's File. It starts at the first name that
// is not below from.
func (s State) ListFiles(dir, from string) (*Listing, error) {
	if err := tree.CheckPath(dir); err != nil {
		return nil, err
	}
	start := scanDirectory(dir)
	start.withFiles = true
	start.listing.SkipTo(from)
	return s.openListing(start, Page{})
}

func (s State) openListing(start scan, page Page) (*Listing, error) {
	snapshot, err := s.Pin()
	if err != nil {
		return nil, err
	}
	start.hidesStreamingFiles = page.HideStreamingFiles
	l := &Listing{reader: s.reader, snapshot: snapshot, scan: start, page: page}
	if start.glob == nil {
		if err := snapshot.View(l.checkDirectory); err != nil {
			l.Close()
			return nil, err
		}
	}
	if page.Cursors != nil && page.Offset > 0 {
		st := s.reader.service.node.Store()
		l.trail = page.Cursors.resume(st, snapshot, start.subject, page.Offset)
	}
	if len(l.trail) > 0 {
		l.scan = l.trail[len(l.trail)-1]
	}
	return l, nil
}

func (l *Listing) checkDirectory(v *store.View) error {
	file, err := tree.Get(v, l.scan.dir)
	switch {
	case errors.Is(err, kverr.ErrIsDir):
		return nil
	case file.Rev == tree.Missing:
		return ErrNoEntry
	}
	return kverr.ErrNotDir
}

// Close releases the listing's revision. It may be called more than once.
func (l *Listing) Close() { l.snapshot.Release() }

// Step offers the next few entries, perhaps none, and reports whether the page is
// complete. take runs inside a view of the store, and must not block.
func (l *Listing) Step(take func(Entry) Verdict) (done bool, err error) {
	if err := l.reader.Recheck(); err != nil {
		return true, err
	}
	if l.page.Limit == NoEntries {
		return true, nil
	}
	end := math.MaxInt
	if l.page.Limit > 0 {
		end = l.page.Offset + l.page.Limit
	}
	err = l.snapshot.View(func(v *store.View) error {
		done = l.scan.step(v, func(entry Entry) Verdict {
			if l.scan.offset < l.page.Offset {
				return Continue
			}
			verdict := take(entry)
			if verdict == Continue && l.scan.offset+1 == end {
				return Stop
			}
			return verdict
		})
		return nil
	})
	if err != nil || l.scan.offset != end {
		return done, err
	}
	if l.page.Cursors != nil {
		l.page.Cursors.keep(l.snapshot.Rev(), append(l.trail, l.scan))
	}
	return true, nil
}

// Take steps until it has shown count entries or there are no more. It returns
// the Path of the entry that follows them, or "" if none does.
func (l *Listing) Take(count int, show func(Entry)) (next string, err error) {
	shown := 0
	take := func(entry Entry) Verdict {
		if shown == count {
			next = entry.Path
			return PutBack
		}
		shown++
		show(entry)
		return Continue
	}
	for done := false; !done && next == "" && err == nil; {
		done, err = l.Step(take)
	}
	return next, err
}
