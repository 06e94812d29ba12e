package store

import (
	"slices"

	"kvd/internal/kverr"
)

const (
	// changeChunk is how many revisions are read from the history at a time.
	changeChunk = 64

	// One call of Replay ends once it has examined replayRevisions, or read replayBytes.
	replayRevisions = 2048
	replayBytes     = 1 << 20
)

// Change is what one revision did to one key.
type Change struct {
	Rev     Revision
	Key     []byte
	Deleted bool
	// Existed tells whether the key had a value just before.
	Existed bool
	// Value is set by Replay only.
	Value []byte
}

// A Matcher reports whether a key is wanted. It also reports when it has used
// up its budget for one view, and the caller should then end the view soon.
type Matcher func(key []byte) (matches, overBudget bool)

// A changeReader reads the history forwards, a chunk at a time. A chunk lies within
// one block, so it is either a few small changes or a single large one.
type changeReader struct {
	view    *View
	entries []changeEntry
	end     Revision // the first revision that has not been read
	bytes   int      // of the keys and records that have been read
}

// A changeEntry is a change and the records on both sides of it.
type changeEntry struct {
	Change
	replaced record
	written  record // nil until it is known
}

func (r *changeReader) atEnd() bool { return r.end > r.view.pos.Rev }

// nextBlock returns the block of the next chunk, without reading its contents.
func (r *changeReader) nextBlock() block {
	defer r.view.store.fatalOnDamage()
	return r.view.blockAt(r.end)
}

// readChunk appends the next chunk to entries. The reader must not be at its end.
func (r *changeReader) readChunk() {
	last := min(r.end+changeChunk-1, r.nextBlock().last, r.view.pos.Rev)
	r.entries = slices.Grow(r.entries, int(last+1-r.end))
	r.view.eachUndo(r.end, func(rev Revision, u undo) bool {
		if len(u.key) > 0 {
			change := Change{Rev: rev, Key: u.key, Deleted: u.deleted, Existed: u.before.live}
			r.entries = append(r.entries, changeEntry{Change: change, replaced: u.before.rec})
			r.bytes += len(u.key) + len(u.before.rec)
		}
		return rev < last
	})
	r.end = last + 1
}

// ChangesAfter yields every change after rev, oldest first and without its
// value, until yield returns false. It fails with ErrCompacted if rev is
// before the horizon.
func (v *View) ChangesAfter(rev Revision, yield func(Change) bool) error {
	if rev < v.pos.Horizon {
		return kverr.ErrCompacted
	}
	r := changeReader{view: v, end: rev + 1}
	for !r.atEnd() {
		r.entries = r.entries[:0]
		r.readChunk()
		for i := range r.entries {
			if !yield(r.entries[i].Change) {
				return nil
			}
		}
	}
	return nil
}

// Replay yields, with their values, the matching changes among a bounded number
// of revisions and bytes that start at from. It stops early after a change for
// which yield returns false, or at which match goes over its budget. It returns the
// revision at which to continue, or ErrCompacted unless from is after the horizon.
//
// What it reads is in proportion to what it passes, so a caller may take one change
// at a time.
func (v *View) Replay(from Revision, match Matcher, yield func(Change) bool) (Revision, error) {
	if from <= v.pos.Horizon {
		return from, kverr.ErrCompacted
	}
	return newReplay(v, from).run(match, yield), nil
}

// A replay is one call of Replay.
//
// The history holds what a change replaced, not what it wrote. But what one change
// wrote is what the key's next change replaced. So a replay finds most values a
// little further on, and walks back from the key's newest version for the rest.
type replay struct {
	changeReader
	limit  Revision       // no chunk is begun at or after it
	linked int            // how many entries link has passed
	latest map[string]int // by key, the index of the last of those entries
}

func newReplay(v *View, from Revision) *replay {
	return &replay{changeReader: changeReader{view: v, end: from}, limit: from + replayRevisions}
}

func (r *replay) mayRead() bool { return !r.atEnd() && r.end < r.limit && r.bytes < replayBytes }

// run returns the revision at which to continue.
func (r *replay) run(match Matcher, yield func(Change) bool) Revision {
	for i := 0; ; i++ {
		for i == len(r.entries) {
			if !r.mayRead() {
				return r.end
			}
			r.readChunk()
		}
		change := r.entries[i].Change
		wanted, overBudget := match(change.Key)
		if wanted && !change.Deleted {
			_, change.Value = r.written(i).split()
		}
		if wanted && !yield(change) {
			return change.Rev + 1
		}
		if overBudget || r.bytes >= replayBytes {
			return change.Rev + 1
		}
	}
}

// written returns the record that the change at index i wrote.
func (r *replay) written(i int) record {
	r.link(i)
	if rec := r.entries[i].written; rec != nil {
		return rec
	}
	change := r.entries[i].Change
	newest := r.view.newest(change.Key)
	r.bytes += len(newest.rec)
	if newest.rec.rev() == change.Rev {
		return newest.rec
	}

	// One more chunk costs less than walking back, unless it is far larger than the
	// key's values. It may also hold the values of the changes that follow.
	inReach := !r.atEnd() && r.end < r.limit
	if inReach && len(r.nextBlock().data) <= blockBytes+2*len(newest.rec) {
		r.readChunk()
		r.link(i)
		if rec := r.entries[i].written; rec != nil {
			return rec
		}
	}
	rec := r.view.rewind(newest, change.Rev).rec
	r.bytes += len(rec) + blockBytes // the block stands for the steps on the way
	return rec
}

// link sets written in each entry from index first on whose key's next change has been read.
func (r *replay) link(first int) {
	if r.latest == nil {
		r.latest = map[string]int{}
	}
	for i := max(first, r.linked); i < len(r.entries); i++ {
		key := asString(r.entries[i].Key)
		if earlier, ok := r.latest[key]; ok {
			r.entries[earlier].written = r.entries[i].replaced
		}
		r.latest[key] = i
	}
	r.linked = len(r.entries)
}
