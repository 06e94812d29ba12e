package session

import (
	"encoding/binary"
	"math"
	"time"

	"kvd/internal/codec"
	"kvd/store"
	"kvd/store/tree"
)

// The index says which files in Dir are sessions, and when each is due. It has an
// entry by name for every session, and one by deadline for every session that can
// expire. So finding the overdue ones reads nothing else, however many files there are.
//
// A cluster of the first version has no index, and there every file in Dir is a
// session. When the index starts, those files stay sessions, and a job enters them.

// A deadline is in Unix nanoseconds, and is not negative.
type deadline uint64

// never is the deadline of a session whose file was written with something else than a number.
const never deadline = math.MaxInt64

// deadlineOf returns the deadline that the value of a session's file states.
func deadlineOf(value []byte) deadline {
	stated, ok := parseDeadline(value)
	if !ok {
		return never
	}
	return deadline(max(stated, 0))
}

// time returns the zero time for never.
func (d deadline) time() time.Time {
	if d == never {
		return time.Time{}
	}
	return time.Unix(0, int64(d))
}

// StartIndex makes plain files in Dir possible from now on. It does nothing the second time.
func StartIndex(b *store.Batch) {
	if _, started := indexStart(&b.View); started {
		return
	}
	b.PutUnversioned([]byte{kindIndexStart}, codec.AppendUints(nil, uint64(b.Rev())))
	tree.NewListing(Dir).Step(&b.View, func(string, bool) bool {
		b.PutJob(jobIndex, nil)
		return false
	})
}

// indexStart returns the revision at which the index was started, if it was.
func indexStart(v *store.View) (rev store.Revision, started bool) {
	entry, started := v.GetUnversioned([]byte{kindIndexStart})
	if !started {
		return 0, false
	}
	in := codec.NewReader(entry)
	return store.Revision(in.Uint()), true
}

// indexOldSessions enters the sessions that are older than the index, from the given
// name on, and leaves to its job what does not fit the budget.
func indexOldSessions(b *store.Batch, from string) {
	listing := tree.NewListing(Dir)
	listing.SkipTo(from)
	for done := false; !done; {
		var name string // one at a time, because a write invalidates the cursor
		done = listing.Step(&b.View, func(next string, _ bool) bool {
			name = next
			return false
		})
		if name == "" {
			continue
		}
		file, _ := tree.Get(&b.View, Dir+"/"+name) // a directory is no session
		if !b.Budget.Take(len(name) + len(file.Value)) {
			b.PutJob(jobIndex, []byte(name))
			return
		}
		if due, isSession := lookUp(&b.View, name, file); isSession {
			addToIndex(b, name, due)
		}
	}
	b.EndJob(jobIndex)
}

// lookUp reports whether file, which has that name in Dir now, is a session, and
// returns its deadline.
func lookUp(v *store.View, name string, file tree.File) (due deadline, isSession bool) {
	if file.Rev == tree.Missing {
		return 0, false
	}
	if entry, ok := v.GetUnversioned(sessionKey(name)); ok {
		return deadline(binary.BigEndian.Uint64(entry)), true
	}
	if start, started := indexStart(v); started && file.Rev > start {
		return 0, false
	}
	return deadlineOf(file.Value), true
}

// indexWrite keeps the index in step with a Set that is about to replace old.
//
// A plain write to the file of a session neither ends nor renews it. Its owner
// would not learn of an end, and would go on using locks that it no longer holds.
func indexWrite(b *store.Batch, op *tree.Op, old tree.File) {
	name, inDir := Name(op.Path)
	if !inDir {
		return
	}
	if _, started := indexStart(&b.View); !started {
		return
	}
	due, wasSession := lookUp(&b.View, name, old)
	switch {
	case !op.Plain && wasSession:
		b.DeleteUnversioned(deadlineKey(due, name))
		addToIndex(b, name, deadlineOf(op.Value))
	case !op.Plain:
		addToIndex(b, name, deadlineOf(op.Value))
	case wasSession:
		addToIndex(b, name, due) // it may be older than the index
	}
}

// indexRemoval keeps the index in step with the deletion of old, which is at path.
// It returns the name of the session that this ends, if any.
func indexRemoval(b *store.Batch, path string, old tree.File) (name string, wasSession bool) {
	name, inDir := Name(path)
	if !inDir {
		return "", false
	}
	due, wasSession := lookUp(&b.View, name, old)
	if wasSession {
		b.DeleteUnversioned(sessionKey(name))
		b.DeleteUnversioned(deadlineKey(due, name))
	}
	return name, wasSession
}

func addToIndex(b *store.Batch, name string, due deadline) {
	b.PutUnversioned(sessionKey(name), []byte(sortable(uint64(due))))
	if due != never {
		b.PutUnversioned(deadlineKey(due, name), nil)
	}
}
