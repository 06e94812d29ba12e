package session

import (
	"bytes"
	"cmp"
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

// deadlineSize is the length of a deadline in the index.
const deadlineSize = 8

// A record is what the index holds under the name of a session.
type record struct {
	due deadline
	// renewed is the revision of the last renewal if a plain write has followed it.
	// Otherwise it is 0, and the file has that revision.
	renewed store.Revision
}

func (r record) encode() []byte {
	entry := binary.BigEndian.AppendUint64(nil, uint64(r.due))
	if r.renewed == 0 {
		return entry
	}
	return binary.BigEndian.AppendUint64(entry, uint64(r.renewed))
}

func decodeRecord(entry []byte) record {
	r := record{due: deadline(binary.BigEndian.Uint64(entry))}
	if len(entry) > deadlineSize {
		r.renewed = store.Revision(binary.BigEndian.Uint64(entry[deadlineSize:]))
	}
	return r
}

// StartIndex makes plain files in Dir possible from now on. It does nothing the second time.
func StartIndex(b *store.Batch) {
	if _, started := indexStart(&b.View); started {
		return
	}
	putIndexStart(b, b.Rev())
	hasFiles := false
	tree.NewListing(Dir).Step(&b.View, func(string, bool) bool {
		hasFiles = true
		return false
	})
	if hasFiles {
		b.PutJob(jobIndex, nil)
	}
}

func putIndexStart(b *store.Batch, rev store.Revision) {
	b.PutUnversioned([]byte{kindIndexStart}, codec.AppendUints(nil, uint64(rev)))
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
		r, isSession := lookUp(&b.View, name, file)
		if isSession {
			addToIndex(b, name, r)
		}
	}
	b.EndJob(jobIndex)
}

// RepairIndex makes the index agree with the files again, after entries of either were
// lost. A session whose record is lost may become a plain file, but no plain file becomes
// a session. The work is not bounded, so this is not for a running node.
func RepairIndex(b *store.Batch) {
	if _, started := indexStart(&b.View); !started {
		putIndexStart(b, 0)
	}
	for _, key := range keysOfKind(&b.View, kindDeadline) {
		b.DeleteUnversioned(key)
	}
	for _, key := range keysOfKind(&b.View, kindSession) {
		name := string(key[1:])
		if Revision(&b.View, name) == tree.Missing {
			b.DeleteUnversioned(key)
		}
	}
	indexOldSessions(b, "") // which enters the deadlines again
}

func keysOfKind(v *store.View, kind byte) (keys [][]byte) {
	c := v.ScanUnversioned([]byte{kind}, []byte{kind + 1})
	for c.Next() {
		keys = append(keys, bytes.Clone(c.Key()))
	}
	return keys
}

// lookUp reports whether file, which has that name in Dir now, is a session, and
// returns its record.
func lookUp(v *store.View, name string, file tree.File) (r record, isSession bool) {
	if file.Rev == tree.Missing {
		return record{}, false
	}
	if entry, ok := v.GetUnversioned(sessionKey(name)); ok {
		return decodeRecord(entry), true
	}
	if start, started := indexStart(v); started && file.Rev > start {
		return record{}, false
	}
	return record{due: deadlineOf(file.Value)}, true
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
	r, wasSession := lookUp(&b.View, name, old)
	switch {
	case !op.Plain && wasSession:
		b.DeleteUnversioned(deadlineKey(r.due, name))
		addToIndex(b, name, record{due: deadlineOf(op.Value)})
	case !op.Plain:
		addToIndex(b, name, record{due: deadlineOf(op.Value)})
	case wasSession:
		r.renewed = cmp.Or(r.renewed, old.Rev)
		addToIndex(b, name, r)
	}
}

// indexRemoval keeps the index in step with the deletion of old, which is at path.
// It returns the name of the session that this ends, if any.
func indexRemoval(b *store.Batch, path string, old tree.File) (name string, wasSession bool) {
	name, inDir := Name(path)
	if !inDir {
		return "", false
	}
	r, wasSession := lookUp(&b.View, name, old)
	if wasSession {
		b.DeleteUnversioned(sessionKey(name))
		b.DeleteUnversioned(deadlineKey(r.due, name))
	}
	return name, wasSession
}

func addToIndex(b *store.Batch, name string, r record) {
	b.PutUnversioned(sessionKey(name), r.encode())
	if r.due != never {
		b.PutUnversioned(deadlineKey(r.due, name), nil)
	}
}
