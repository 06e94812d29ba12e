package service

import (
	"cmp"
	"errors"
	"strings"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// subject is what is listed: the names in dir, or the matches of pattern.
type subject struct {
	dir, pattern        string
	hidesStreamingFiles bool // see Page
}

// scan is a place in a walk or in a directory. Copying it copies the place.
type scan struct {
	subject
	glob      *tree.Glob // nil for a directory
	walk      tree.Walk
	listing   tree.Listing
	withFiles bool // a directory's entries come with their files

	offset int    // how many entries the scan has passed
	last   string // the latest of them
}

func scanGlob(glob *tree.Glob) scan {
	return scan{subject: subject{pattern: glob.String()}, glob: glob, walk: *tree.NewWalk(glob)}
}

func scanDirectory(dir string) scan {
	return scan{subject: subject{dir: dir}, listing: *tree.NewListing(dir)}
}

// step offers the next few entries and reports whether there are no more.
func (s *scan) step(v *store.View, take func(Entry) Verdict) (done bool) {
	start := *s
	putBack := false
	done = s.advance(v, func(entry Entry) bool {
		if s.hides(entry.Path) {
			return true
		}
		verdict := take(entry)
		if verdict == PutBack {
			putBack = true
			return false
		}
		s.offset++
		s.last = entry.Path
		return verdict == Continue
	})
	if !putBack {
		return done
	}

	// The tree has moved past the entry that was put back, and cannot move
	// backwards. So the step is repeated from its start, and stops one entry earlier.
	taken := s.offset
	*s = start
	if s.offset < taken {
		s.step(v, func(Entry) Verdict {
			if s.offset+1 == taken {
				return Stop
			}
			return Continue
		})
	}
	return false
}

// advance runs one step of the tree's walk or listing, until offer returns false.
func (s *scan) advance(v *store.View, offer func(Entry) bool) (done bool) {
	if s.glob != nil {
		return s.walk.Step(v, func(path string, file tree.File) bool {
			return offer(Entry{Path: path, File: file})
		})
	}
	return s.listing.Step(v, func(name string, isDir bool) bool {
		entry := Entry{Path: name, IsDir: isDir}
		if s.withFiles && !isDir {
			entry.File, _ = tree.Get(v, s.pathOf(name)) // this view has just listed it as a file
		}
		return offer(entry)
	})
}

// hides reports whether the scan passes over entry without counting it.
func (s *scan) hides(entry string) bool {
	return s.hidesStreamingFiles && isUnlisted(cmp.Or(s.pattern, s.dir), s.pathOf(entry))
}

// entryOf returns the entry that the file at path would be, or would lie below.
func (s *scan) entryOf(path string) (string, bool) {
	if s.glob != nil {
		return path, s.glob.Match(path)
	}
	rest, ok := strings.CutPrefix(path, s.pathOf(""))
	name, _, _ := strings.Cut(rest, "/")
	return name, ok
}

// pathOf is not path.Join, since "." and ".." are names like any other.
func (s *scan) pathOf(entry string) string {
	if s.glob != nil {
		return entry
	}
	return strings.TrimSuffix(s.dir, "/") + "/" + entry
}

// has reports whether the listing has entry in the view. A walk lists only files.
func (s *scan) has(v *store.View, entry string) bool {
	if s.hides(entry) {
		return false
	}
	file, err := tree.Get(v, s.pathOf(entry))
	if errors.Is(err, kverr.ErrIsDir) {
		return s.glob == nil
	}
	return file.Rev != tree.Missing
}

// passed reports whether entry sorts at or before the scan's place. The order is
// that of a walk, in which a slash sorts before every other character.
func (s *scan) passed(entry string) bool {
	return strings.ReplaceAll(entry, "/", "\x00") <= strings.ReplaceAll(s.last, "/", "\x00")
}
