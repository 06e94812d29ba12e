package store

import (
	"bytes"
	"maps"
	"slices"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/failpoint"
)

// undoAfter takes back whatever the file holds of the changes after rev, which
// is the revision of its last complete checkpoint. Store.writeLayer explains
// how they get there.
//
// The history says what each of those changes replaced, so undoAfter puts that
// back, newest change first. It does no harm to restore a key whose change never
// reached the file. A block of history is deleted in the same transaction that
// undoes it, so after another crash the next call carries on with the rest.
func undoAfter(db *bolt.DB, rev Revision) error {
	blockKeys, err := blockKeysAfter(db, rev)
	if err != nil {
		return err
	}
	w := &chunkWriter{db: db, runCommit: commitDirectly}
	defer w.rollback()
	group := undoGroup{}
	for i, key := range slices.Backward(blockKeys) {
		history := w.bucket(historyBucket)
		if history == nil {
			return w.err
		}
		group.add(parseBlock(key, bytes.Clone(history.Get(key))))
		w.delete(historyBucket, key)
		if i == 0 || group.isLarge() {
			group.restore(w)
			group = undoGroup{}
			if err := w.commit(); err != nil {
				return err
			}
			w.err = failpoint.Hit("checkpoint/partial")
		}
	}
	return w.err
}

// blockKeysAfter returns the keys of the blocks of history after rev, oldest
// first. A block belongs to one layer, so none straddles a checkpoint.
func blockKeysAfter(db *bolt.DB, rev Revision) ([][]byte, error) {
	var keys [][]byte
	err := db.View(func(tx *bolt.Tx) error {
		c := tx.Bucket(historyBucket).Cursor()
		for key, _ := c.Seek(revisionKey(rev + 1)); key != nil; key, _ = c.Next() {
			keys = append(keys, bytes.Clone(key))
		}
		return nil
	})
	return keys, err
}

// An undoGroup is the undos of one transaction. They are restored in the order of
// their keys: bbolt splits a page only when it commits, so keys that are put in
// descending order take time in the square of their number.
type undoGroup struct {
	oldest map[string]version // by key, what its oldest change in the group replaced
	bytes  int
}

// add takes a block that is older than those which the group has.
func (g *undoGroup) add(b block) {
	var undos []undo
	b.each(b.first, func(_ Revision, u undo) bool {
		undos = append(undos, u)
		return true
	})
	if g.oldest == nil {
		g.oldest = map[string]version{}
	}
	for _, u := range slices.Backward(undos) {
		if len(u.key) > 0 {
			g.oldest[asString(u.key)] = u.before
		}
	}
	g.bytes += len(b.data)
}

// isLarge assumes that each key has a page of its own.
func (g *undoGroup) isLarge() bool { return len(g.oldest) >= txNodes || g.bytes >= txBytes }

func (g *undoGroup) restore(w *chunkWriter) {
	for _, key := range slices.Sorted(maps.Keys(g.oldest)) {
		before := g.oldest[key]
		home, other := dead, live
		if before.live {
			home, other = live, dead
		}
		// If the key was unknown before, its record is empty, and put deletes it.
		w.put(spaceBuckets[home], asBytes(key), before.rec)
		w.delete(spaceBuckets[other], asBytes(key))
	}
}
