package store

import "kvd/internal/kverr"

// changeChunk is how many revisions are read from the history at a time.
const changeChunk = 2048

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

// A chunk holds the changes of up to changeChunk consecutive revisions.
type chunk struct {
	changes  []Change
	replaced []record // replaced[i] is the record that changes[i] replaced
	end      Revision // the first revision that was left out
}

// readChunk fills c with the changes that start at from, reusing its slices.
func (v *View) readChunk(c *chunk, from Revision) {
	c.changes = c.changes[:0]
	c.replaced = c.replaced[:0]
	c.end = min(from+changeChunk, max(from, v.pos.Rev+1))
	v.eachUndo(from, func(rev Revision, u undo) bool {
		if len(u.key) > 0 {
			change := Change{Rev: rev, Key: u.key, Deleted: u.deleted, Existed: u.before.live}
			c.changes = append(c.changes, change)
			c.replaced = append(c.replaced, u.before.rec)
		}
		return rev+1 < c.end
	})
}

// ChangesAfter yields every change after rev, oldest first and without its
// value, until yield returns false. It fails with ErrCompacted if rev is
// before the horizon.
func (v *View) ChangesAfter(rev Revision, yield func(Change) bool) error {
	if rev < v.pos.Horizon {
		return kverr.ErrCompacted
	}
	var c chunk
	for from := rev + 1; from <= v.pos.Rev; from = c.end {
		v.readChunk(&c, from)
		for _, change := range c.changes {
			if !yield(change) {
				return nil
			}
		}
	}
	return nil
}

// Replay yields, with their values, the matching changes among a bounded number
// of revisions that start at from. It stops early after a change for which
// yield returns false, or at which match goes over its budget. It returns the
// revision at which to continue, or ErrCompacted unless from is after the horizon.
func (v *View) Replay(from Revision, match Matcher, yield func(Change) bool) (Revision, error) {
	if from <= v.pos.Horizon {
		return from, kverr.ErrCompacted
	}
	var c chunk
	v.readChunk(&c, from)
	matches, written, next := c.filter(match)
	for i, change := range matches {
		if !change.Deleted {
			rec := written[i]
			if rec == nil {
				rec = v.rewind(v.newest(change.Key), change.Rev).rec
			}
			_, change.Value = rec.split()
		}
		if !yield(change) {
			return change.Rev + 1, nil
		}
	}
	return next, nil
}

// filter returns the changes that match, and the first revision that it did not examine.
//
// The history holds what a change replaced, not what it wrote. But what one
// change wrote is what the key's next change replaced, so written[i] is the
// record of matches[i] if that next change was examined too, and else nil.
func (c *chunk) filter(match Matcher) (matches []Change, written []record, next Revision) {
	lastMatch := map[string]int{} // by key, an index into matches
	for i, change := range c.changes {
		wanted, overBudget := match(change.Key)
		if wanted {
			key := asString(change.Key)
			if earlier, ok := lastMatch[key]; ok {
				written[earlier] = c.replaced[i]
			}
			lastMatch[key] = len(matches)
			matches = append(matches, change)
			written = append(written, nil)
		}
		if overBudget {
			return matches, written, change.Rev + 1
		}
	}
	return matches, written, c.end
}
