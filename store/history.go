package store

import (
	"fmt"
	"sort"
)

// blockAt returns the block that holds rev, unless rev is older than the layer
// or the layer is nil. rev must not be newer than the layer.
func (l *layer) blockAt(rev Revision) (block, bool) {
	if l == nil || l.openBlock.data == nil {
		return block{}, false
	}
	if rev >= l.openBlock.first {
		return l.openBlock, true
	}
	full := l.fullBlocks
	if len(full) == 0 || rev < full[0].first {
		return block{}, false
	}
	i := sort.Search(len(full), func(i int) bool { return full[i].last >= rev })
	return full[i], true
}

// blockAt returns the block that holds rev. It panics if that has been freed.
func (v *View) blockAt(rev Revision) block {
	if b, ok := v.active.blockAt(rev); ok {
		return b
	}
	if b, ok := v.frozen.blockAt(rev); ok {
		return b
	}
	if v.lastBlock.first <= rev && rev <= v.lastBlock.last {
		return v.lastBlock
	}
	if v.history == nil {
		v.history = v.readTx().Bucket(historyBucket).Cursor()
	}
	key, data := v.history.Seek(revisionKey(rev))
	if key == nil || parseBlock(key, data).first > rev {
		panic(fmt.Sprintf("the history lacks revision %d", rev))
	}
	v.lastBlock = parseBlock(key, data)
	return v.lastBlock
}

// rewind walks from a key's newest version back to the one that it had at rev.
// The comment on record explains the shortcuts that it takes.
func (v *View) rewind(ver version, rev Revision) version {
	if ver.rec == nil || ver.rec.rev() <= rev {
		return ver // the usual case, which is spared the defer
	}
	defer v.store.fatalOnDamage()
	for ver.rec != nil && ver.rec.rev() > rev {
		h, _ := ver.rec.split()
		ver = v.replacedAt(h.oldestAfter(rev))
	}
	return ver
}

// replacedAt returns the version that the change at rev replaced.
func (v *View) replacedAt(rev Revision) version {
	var replaced version
	v.blockAt(rev).each(rev, func(_ Revision, u undo) bool {
		replaced = u.before
		return false
	})
	v.spend(len(replaced.rec))
	return replaced
}

// eachUndo yields the undos from a revision that has not been freed up to the
// view's own, until yield returns false. A panic in yield would be reported as
// damage, so it must not run a caller's code.
func (v *View) eachUndo(from Revision, yield func(Revision, undo) bool) {
	v.eachUndoUpTo(from, v.pos.Rev, yield)
}

// eachUndoUpTo is eachUndo with another last revision, which the layers must have reached.
func (v *View) eachUndoUpTo(from, last Revision, yield func(Revision, undo) bool) {
	defer v.store.fatalOnDamage()
	yieldWanted := func(rev Revision, u undo) bool {
		if rev > last {
			return false
		}
		v.spend(len(u.key) + len(u.before.rec))
		return yield(rev, u)
	}
	for from <= last {
		b := v.blockAt(from)
		if !b.each(from, yieldWanted) {
			return
		}
		from = b.last + 1
	}
}

// historyCost returns about how much work it is to read all the history after
// rev, which must be before the newest revision that the layers hold.
func (v *View) historyCost(rev Revision) int {
	defer v.store.fatalOnDamage()
	changes := max(v.pos.Rev, v.latest.Rev) - rev
	bytes := max(v.pos.historyBytes, v.latest.historyBytes) - v.blockAt(rev+1).bytesAfter
	return int(changes) + int(bytes/workBytes)
}

// HorizonKeeping returns the horizon that keeps the given number of revisions,
// or fewer if their history passes maxBytes. It measures bytes by whole blocks,
// so it may keep up to one block more.
func (v *View) HorizonKeeping(revisions, maxBytes int64) Revision {
	defer v.store.fatalOnDamage()
	oldest := max(v.pos.Horizon, v.pos.Rev-Revision(revisions))
	tooMany := sort.Search(int(v.pos.Rev-oldest), func(i int) bool {
		firstKept := oldest + Revision(i) + 1
		return v.pos.historyBytes-v.blockAt(firstKept).bytesAfter <= maxBytes
	})
	return oldest + Revision(tooMany)
}
