package store

import (
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// MaxBumpedRevision bounds the outcome of BumpRevision. It leaves as many
// revisions again below 2^53, up to which every JSON reader counts exactly.
const MaxBumpedRevision Revision = 1 << 52

// BumpRevision raises the revision of the store file at path, which must not be
// open, by a positive count. Keys keep their revisions. The history cannot have
// a gap, so all of it goes, and the new revision is the horizon.
func BumpRevision(path string, count Revision) error {
	db, last, err := openFile(path)
	if err != nil {
		return err
	}
	if count < 1 || count > MaxBumpedRevision-last.pos.Rev {
		err := fmt.Errorf("cannot bump revision %d by %d: it must rise, and to at most %d",
			last.pos.Rev, count, MaxBumpedRevision)
		return errors.Join(err, closeFile(db))
	}
	last.pos.Rev += count
	updateErr := db.Update(func(tx *bolt.Tx) error { return clearHistory(tx, last) })
	closeErr := closeFile(db)
	return errors.Join(updateErr, closeErr)
}

// clearHistory deletes the history and the dead records, which only it needs,
// and saves last with its revision as the horizon.
func clearHistory(tx *bolt.Tx, last checkpoint) error {
	for _, name := range [][]byte{historyBucket, spaceBuckets[dead]} {
		if err := tx.DeleteBucket(name); err != nil {
			return err
		}
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	last.pos.Horizon = last.pos.Rev
	return tx.Bucket(metaBucket).Put(checkpointKey, last.encode())
}
