package store

import (
	bolt "go.etcd.io/bbolt"

	"kvd/internal/failpoint"
)

// A transaction is large once it has written txBytes, or has loaded txNodes
// pages into memory. The pages are counted only at every nodeCheckWrites-th write.
const (
	txNodes         = 2048
	nodeCheckWrites = 64
)

var txBytes = failpoint.Tune("tx-bytes", 8<<20)

// A chunkWriter spreads writes over as many transactions as their size needs.
// It remembers its first error and does nothing after it, so that a caller need
// only check the final commit.
type chunkWriter struct {
	db        *bolt.DB
	runCommit func(commit func() error) error // see Options.Commit
	tx        *bolt.Tx                        // nil between transactions
	writes    int                             // in all transactions
	bytes     int                             // in this one
	err       error
}

// bucket returns a bucket of the current transaction, which it begins if need
// be. It returns nil after an error.
func (w *chunkWriter) bucket(name []byte) *bolt.Bucket {
	if w.tx == nil && w.err == nil {
		w.err = w.begin()
	}
	if w.err != nil {
		return nil
	}
	return w.tx.Bucket(name)
}

func (w *chunkWriter) begin() error {
	tx, err := w.db.Begin(true)
	if err != nil {
		return err
	}
	w.tx = tx
	// bbolt leaves pages half full unless each transaction tells it otherwise.
	tx.Bucket(historyBucket).FillPercent = 1
	tx.Bucket(spaceBuckets[live]).FillPercent = 0.9
	return tx.Bucket(metaBucket).Delete(cleanKey)
}

// put sets key, or deletes it if value is empty, as a layer's tombstone is.
func (w *chunkWriter) put(bucket, key, value []byte) {
	b := w.bucket(bucket)
	if b == nil {
		return
	}
	if len(value) == 0 {
		w.err = b.Delete(key)
	} else {
		w.err = b.Put(key, value)
	}
	w.writes++
	w.bytes += len(key) + len(value)
}

func (w *chunkWriter) delete(bucket, key []byte) { w.put(bucket, key, nil) }

// commitIfLarge marks a place at which the writes may be cut into two transactions.
func (w *chunkWriter) commitIfLarge() {
	if w.err != nil || w.tx == nil || !w.isLarge() {
		return
	}
	if err := w.commit(); err != nil {
		return
	}
	w.err = failpoint.Hit("checkpoint/partial")
}

func (w *chunkWriter) isLarge() bool {
	if w.bytes >= txBytes {
		return true
	}
	if w.writes%nodeCheckWrites != 0 {
		return false
	}
	stats := w.tx.Stats()
	return stats.GetNodeCount() >= txNodes
}

// commit commits the current transaction, if any, and returns the writer's first error.
func (w *chunkWriter) commit() error {
	if w.tx != nil && w.err == nil {
		w.err = w.runCommit(w.tx.Commit)
		w.rollback() // runCommit may have failed without calling Commit
	}
	return w.err
}

// rollback drops the current transaction, if any.
func (w *chunkWriter) rollback() {
	if w.tx != nil {
		_ = w.tx.Rollback() // fails only if already ended
	}
	w.tx = nil
	w.bytes = 0
}
