package store

import (
	"bytes"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// undoAfter takes back what an unfinished checkpoint wrote, newest change
// first, so that it can itself be interrupted and run again.
func undoAfter(db *bolt.DB, rev Revision) error {
	w := &chunkWriter{db: db, around: func(commit func() error) error { return commit() }}
	defer w.abandon()
	var unfinished [][]byte
	err := db.View(func(tx *bolt.Tx) error {
		c := tx.Bucket(historyBucket).Cursor()
		for key, _ := c.Seek(revisionKey(rev + 1)); key != nil; key, _ = c.Next() {
			unfinished = append(unfinished, bytes.Clone(key))
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, key := range slices.Backward(unfinished) {
		history := w.bucket(historyBucket)
		if history == nil {
			break
		}
		var undos []undo
		parseBlock(key, bytes.Clone(history.Get(key))).each(0, func(_ Revision, u undo) bool {
			undos = append(undos, u)
			return true
		})
		for _, u := range slices.Backward(undos) {
			if len(u.key) == 0 {
				continue
			}
			held, other := dead, live
			if u.before.live {
				held, other = live, dead
			}
			w.put(spaceBuckets[held], u.key, u.before.rec)
			w.put(spaceBuckets[other], u.key, nil)
		}
		w.put(historyBucket, key, nil)
		w.commitIfLarge()
	}
	return w.commit()
}
