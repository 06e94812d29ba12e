package store

import (
	"fmt"
	"sort"
)

// A version is a record and whether it is a value, as opposed to a deletion.
// Its record is nil if the store remembers nothing of the key.
type version struct {
	rec  record
	live bool
}

func (l *layer) blockAt(rev Revision) (block, bool) {
	if l == nil || len(l.history) == 0 || rev < l.history[0].first {
		return block{}, false
	}
	i := sort.Search(len(l.history), func(i int) bool { return l.history[i].last >= rev })
	return l.history[i], true
}

// blockAt returns the block that holds rev, which must be retained.
func (v *View) blockAt(rev Revision) block {
	if b, ok := v.store.active.blockAt(rev); ok {
		return b
	}
	if b, ok := v.store.frozen.blockAt(rev); ok {
		return b
	}
	if v.block.first <= rev && rev <= v.block.last {
		return v.block
	}
	if v.history == nil {
		v.history = v.begin().Bucket(historyBucket).Cursor()
	}
	key, data := v.history.Seek(revisionKey(rev))
	if key == nil || parseBlock(key, data).first > rev {
		panic(fmt.Sprintf("the history lacks revision %d", rev))
	}
	v.block = parseBlock(key, data)
	return v.block
}

// rewind walks from a key's newest version back to the one it had at rev.
func (v *View) rewind(ver version, rev Revision) version {
	if ver.rec == nil || ver.rec.rev() <= rev {
		return ver
	}
	defer v.store.guard()
	for ver.rec != nil && ver.rec.rev() > rev {
		h, _ := ver.rec.split()
		step := h.oldestAfter(rev)
		v.blockAt(step).each(step, func(_ Revision, u undo) bool {
			ver = u.before
			return false
		})
	}
	return ver
}

// undos yields the changes from a retained revision up to the view's. As a
// panic here is reported as damage, yield must be the store's own code.
func (v *View) undos(from Revision, yield func(Revision, undo) bool) {
	defer v.store.guard()
	for from <= v.pos.Rev {
		b := v.blockAt(from)
		if !b.each(from, func(rev Revision, u undo) bool { return rev <= v.pos.Rev && yield(rev, u) }) {
			return
		}
		from = b.last + 1
	}
}

// HorizonKeeping returns the horizon that keeps the given number of revisions,
// or fewer if their history passes maxBytes.
func (v *View) HorizonKeeping(revisions, maxBytes int64) Revision {
	defer v.store.guard()
	oldest := max(v.pos.Horizon, v.pos.Rev-Revision(revisions))
	return oldest + Revision(sort.Search(int(v.pos.Rev-oldest), func(i int) bool {
		return v.pos.historyBytes-v.blockAt(oldest+Revision(i)+1).end <= maxBytes
	}))
}
