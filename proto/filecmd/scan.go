package filecmd

import (
	"errors"
	"strings"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// subject is what is listed: the names in dir, or the matches of pattern.
type subject struct{ dir, pattern string }

// scan is a place in a walk or in a directory. Copying it copies the place.
type scan struct {
	subject
	glob    *tree.Glob // nil for a directory
	walk    tree.Walk
	listing tree.Listing

	offset int    // how many entries lie behind
	last   string // the nearest of them
}

func walkOf(glob *tree.Glob) scan {
	return scan{subject: subject{pattern: glob.String()}, glob: glob, walk: *tree.NewWalk(glob)}
}

func listingOf(dir string) scan {
	return scan{subject: subject{dir: dir}, listing: *tree.NewListing(dir)}
}

// verdict is what the receiver of an entry wants next.
type verdict int

const (
	goOn    verdict = iota
	stop            // after this entry
	putBack         // and stop before it
)

// step offers the next few entries and reports whether there are no more.
func (s *scan) step(v *store.View, take func(Item) verdict) (done bool) {
	start, declined := *s, false
	offer := func(item Item) bool {
		wish := take(item)
		if declined = wish == putBack; !declined {
			s.offset, s.last = s.offset+1, item.Path
		}
		return wish == goOn
	}
	if s.glob != nil {
		done = s.walk.Step(v, func(path string, f tree.File) bool { return offer(Item{Path: path, Cas: f.Rev, Value: f.Value}) })
	} else {
		done = s.listing.Step(v, func(name string, _ bool) bool { return offer(Item{Path: name}) })
	}
	if !declined {
		return done
	}
	// The tree cannot step back, so repeat the step and stop earlier.
	taken := s.offset
	if *s = start; s.offset < taken {
		s.step(v, func(Item) verdict {
			if s.offset+1 == taken {
				return stop
			}
			return goOn
		})
	}
	return false
}

// entryOf returns the entry that the file at path would be, or lie below.
func (s *scan) entryOf(path string) (string, bool) {
	if s.glob != nil {
		return path, s.glob.Match(path)
	}
	rest, ok := strings.CutPrefix(path, s.pathOf(""))
	name, _, _ := strings.Cut(rest, "/")
	return name, ok
}

func (s *scan) pathOf(entry string) string {
	if s.glob != nil {
		return entry
	}
	return strings.TrimSuffix(s.dir, "/") + "/" + entry
}

func (s *scan) has(v *store.View, entry string) bool {
	file, err := tree.Get(v, s.pathOf(entry))
	return file.Rev != tree.Missing || s.glob == nil && errors.Is(err, kverr.ErrIsDir)
}

// passed reports whether entry belongs behind the place: in walk order, where a
// slash sorts before every other character.
func (s *scan) passed(entry string) bool {
	return strings.ReplaceAll(entry, "/", "\x00") <= strings.ReplaceAll(s.last, "/", "\x00")
}
