package store

import "kvd/internal/kverr"

// changeChunk is how many revisions are examined at a time.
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

// chunk collects the changes of the next few revisions, and returns with them
// the values that they replaced and the first revision that it left out.
func (v *View) chunk(from Revision, changes []Change, replaced []record) ([]Change, []record, Revision) {
	end := min(from+changeChunk, max(from, v.pos.Rev+1))
	v.undos(from, func(rev Revision, u undo) bool {
		if len(u.key) > 0 {
			changes = append(changes, Change{Rev: rev, Key: u.key, Deleted: u.deleted, Existed: u.before.live})
			replaced = append(replaced, u.before.rec)
		}
		return rev+1 < end
	})
	return changes, replaced, end
}

// ChangesAfter yields every change after rev, oldest first and without its
// value, until yield returns false. It fails with ErrCompacted if rev is
// before the horizon.
func (v *View) ChangesAfter(rev Revision, yield func(Change) bool) error {
	if rev < v.pos.Horizon {
		return kverr.ErrCompacted
	}
	var changes []Change
	var replaced []record
	for next := rev + 1; next <= v.pos.Rev; {
		changes, replaced, next = v.chunk(next, changes[:0], replaced[:0])
		for _, c := range changes {
			if !yield(c) {
				return nil
			}
		}
	}
	return nil
}

// Replay yields, with their values, the matching changes among a bounded number
// of revisions starting at from. It stops after a change for which yield
// returns false, or for which match is tired, and returns the revision to continue at.
func (v *View) Replay(from Revision, match func(key []byte) (matches, tired bool), yield func(Change) bool) (Revision, error) {
	if from <= v.pos.Horizon {
		return from, kverr.ErrCompacted
	}
	changes, replaced, next := v.chunk(from, nil, nil)

	// The value that a change wrote is the one that the key's next change replaced.
	var matches []Change
	var written []record
	latest := map[string]int{}
	for i, c := range changes {
		if c.Rev >= next {
			break
		}
		wanted, tired := match(c.Key)
		if tired {
			next = c.Rev + 1
		}
		if !wanted {
			continue
		}
		if earlier, ok := latest[asString(c.Key)]; ok {
			written[earlier] = replaced[i]
		}
		latest[asString(c.Key)] = len(matches)
		matches, written = append(matches, c), append(written, nil)
	}
	for i, c := range matches {
		if !c.Deleted {
			if written[i] == nil {
				written[i] = v.rewind(v.newest(c.Key), c.Rev).rec
			}
			_, c.Value = written[i].split()
		}
		if !yield(c) {
			return c.Rev + 1, nil
		}
	}
	return next, nil
}
