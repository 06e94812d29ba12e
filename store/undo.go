package store

import (
	"bytes"
	"slices"

	bolt "go.etcd.io/bbolt"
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
	for _, key := range slices.Backward(blockKeys) {
		history := w.bucket(historyBucket)
		if history == nil {
			return w.err
		}
		undoBlock(w, parseBlock(key, bytes.Clone(history.Get(key))))
		w.delete(historyBucket, key)
		w.commitIfLarge()
	}
	return w.commit()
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

// undoBlock restores the versions that the changes in b replaced.
func undoBlock(w *chunkWriter, b block) {
	var undos []undo
	b.each(b.first, func(_ Revision, u undo) bool {
		undos = append(undos, u)
		return true
	})
	for _, u := range slices.Backward(undos) {
		if len(u.key) == 0 {
			continue
		}
		home, other := dead, live
		if u.before.live {
			home, other = live, dead
		}
		// If the key was unknown before, its record is empty, and put deletes it.
		w.put(spaceBuckets[home], u.key, u.before.rec)
		w.delete(spaceBuckets[other], u.key)
	}
}
