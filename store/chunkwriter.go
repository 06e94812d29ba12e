package store

import (
	bolt "go.etcd.io/bbolt"

	"kvd/internal/failpoint"
)

// chunkWriter spreads writes over as many transactions as their size needs.
// After an error it does nothing.
type chunkWriter struct {
	db     *bolt.DB
	around func(func() error) error
	tx     *bolt.Tx
	puts   int
	bytes  int
	err    error
}

func (w *chunkWriter) bucket(name []byte) *bolt.Bucket {
	if w.tx == nil && w.err == nil {
		if w.tx, w.err = w.db.Begin(true); w.err == nil {
			w.tx.Bucket(historyBucket).FillPercent = 1
			w.tx.Bucket(spaceBuckets[live]).FillPercent = 0.9
			w.err = w.tx.Bucket(metaBucket).Delete(cleanKey)
		}
	}
	if w.err != nil {
		return nil
	}
	return w.tx.Bucket(name)
}

// put deletes the key if value is empty.
func (w *chunkWriter) put(bucket, key, value []byte) {
	b := w.bucket(bucket)
	switch {
	case b == nil:
	case len(value) == 0:
		w.err = b.Delete(key)
	default:
		w.err = b.Put(key, value)
	}
	w.puts++
	w.bytes += len(key) + len(value)
}

func (w *chunkWriter) commitIfLarge() {
	if w.err != nil || w.tx == nil {
		return
	}
	if w.bytes < txBytes {
		if w.puts%64 != 0 {
			return
		}
		if stats := w.tx.Stats(); stats.GetNodeCount() < txNodes {
			return
		}
	}
	if w.commit() == nil {
		w.err = failpoint.Hit("checkpoint/partial")
	}
}

func (w *chunkWriter) commit() error {
	if w.tx != nil && w.err == nil {
		w.err = w.around(w.tx.Commit)
		w.abandon()
	}
	return w.err
}

func (w *chunkWriter) abandon() {
	if w.tx != nil {
		_ = w.tx.Rollback() // fails only if already ended
	}
	w.tx, w.bytes = nil, 0
}
