package session

import (
	"encoding/binary"
	"time"

	"kvd/store"
	"kvd/store/tree"
)

// scanStep bounds the sessions that one step of a Scan reads.
const scanStep = 1024

// Info describes a session.
type Info struct {
	Name string
	// Deadline is zero if the session never expires.
	Deadline time.Time
}

// Scan yields sessions over any number of views, each of the newest state. It
// reads no plain file. For a moment after the index has started, it misses sessions
// that are older than that.
type Scan struct {
	// overdueAt, unless it is zero, leaves out the sessions whose deadline is not before it.
	overdueAt time.Time
	from, end []byte        // the range of the index that is left to read
	files     *tree.Listing // stands in for the index until there is one
}

// ScanByName yields the sessions in the order of their names, starting at from.
func ScanByName(from string) *Scan {
	files := tree.NewListing(Dir)
	files.SkipTo(from)
	return &Scan{from: sessionKey(from), end: []byte{kindSession + 1}, files: files}
}

// ScanOverdue yields the sessions whose deadline is before now.
func ScanOverdue(now time.Time) *Scan {
	return &Scan{
		overdueAt: now,
		from:      []byte{kindDeadline},
		end:       deadlineKey(deadline(now.UnixNano()), ""),
		files:     tree.NewListing(Dir),
	}
}

// Step yields the next few sessions, perhaps none, stopping after one for which yield
// returns false, and reports whether the scan has ended.
func (s *Scan) Step(v *store.View, yield func(Info) bool) (done bool) {
	if _, started := indexStart(v); !started {
		return s.stepFiles(v, yield)
	}
	c := v.ScanUnversioned(s.from, s.end)
	for range scanStep {
		if !c.Next() {
			return true
		}
		if !yield(decodeIndexEntry(c.Key(), c.Item().Value)) {
			break
		}
	}
	s.from = []byte(string(c.Key()) + "\x00")
	return false
}

func (s *Scan) stepFiles(v *store.View, yield func(Info) bool) (done bool) {
	return s.files.Step(v, func(name string, isDir bool) bool {
		if isDir {
			return true
		}
		file, _ := tree.Get(v, Dir+"/"+name) // it has just been listed
		due := deadlineOf(file.Value)
		if !s.overdueAt.IsZero() && due >= deadline(s.overdueAt.UnixNano()) {
			return true
		}
		return yield(Info{Name: name, Deadline: due.time()})
	})
}

// decodeIndexEntry reads an entry of kindSession or of kindDeadline.
func decodeIndexEntry(key, value []byte) Info {
	name, encoded := key[1:], value
	if key[0] == kindDeadline {
		encoded, name = name[:deadlineSize], name[deadlineSize:]
	}
	due := deadline(binary.BigEndian.Uint64(encoded))
	return Info{Name: string(name), Deadline: due.time()}
}
