package store

import (
	"bytes"
	"cmp"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/failpoint"
)

// The limits of a transaction, unless the layers are small.
const txNodes = 2048

var txBytes = failpoint.Tune("tx-bytes", 8<<20)

// largeValueBytes is the size from which a value makes its page overflow.
const largeValueBytes = 4 << 10

// A transaction is large once it writes so many bytes, or has loaded so many pages into memory.
type txLimits struct {
	bytes int
	nodes int64
}

// txLimitsFor lowers the limits for a store with small layers, as on a small disk.
// A transaction writes each page that it loads anew, and needs room for both copies.
func txLimitsFor(layerBytes int) txLimits {
	const fewestNodes = 64
	size := min(txBytes, max(layerBytes/2, fewestNodes*largeValueBytes))
	nodes := max(fewestNodes, int64(layerBytes/2/largeValueBytes))
	return txLimits{bytes: size, nodes: min(txNodes, nodes)}
}

// A chunkWriter spreads writes over as many transactions as their size needs.
// It remembers its first error and does nothing after it, so that a caller need
// only check the final commit.
type chunkWriter struct {
	db        *bolt.DB
	runCommit func(commit func() error) error // see Options.Commit
	limits    txLimits                        // zero for those of the default layers
	tx        *bolt.Tx                        // nil between transactions
	bytes     int                             // that this transaction writes
	nodes     int64                           // that it has loaded
	err       error

	// hasTime, if set, is asked before each transaction whether that may be a quarter of
	// the size. More transactions take longer, but the log's syncs wait less behind each.
	hasTime func() bool
	isShort bool // its answer for the current transaction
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
	w.isShort = w.hasTime != nil && w.hasTime()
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

// put sets key, or deletes it if value is empty.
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
	w.bytes += len(key) + len(value)

	stats := w.tx.Stats()
	loadedPage := stats.GetNodeCount() > w.nodes
	w.nodes = stats.GetNodeCount()
	// The history changes only at its two ends.
	if loadedPage && !bytes.Equal(bucket, historyBucket) {
		w.bytes += largeNeighbours(b, key)
	}
}

// largeNeighbours estimates the size of the large values that share a page with
// key, and so are written anew with it. Such a page has only a few keys.
func largeNeighbours(b *bolt.Bucket, key []byte) (size int) {
	const reach = 2
	c := b.Cursor()
	count := func(found, value []byte) {
		if len(value) >= largeValueBytes && !bytes.Equal(found, key) {
			size += len(value)
		}
	}
	count(c.Seek(key))
	for range reach {
		count(c.Next())
	}
	c.Seek(key)
	for range reach {
		count(c.Prev())
	}
	return size
}

func (w *chunkWriter) delete(bucket, key []byte) { w.put(bucket, key, nil) }

// deleteRange deletes the keys of r, and calls between after each.
func (w *chunkWriter) deleteRange(bucket []byte, r keyRange, between func()) {
	from := []byte(r.low)
	for {
		b := w.bucket(bucket)
		if b == nil {
			return
		}
		// Each key takes a new seek, because a bbolt cursor skips keys after a delete.
		key, _ := b.Cursor().Seek(from)
		if key == nil || !r.endsAfter(asString(key)) {
			return
		}
		from = append(from[:0], key...)
		w.delete(bucket, from)
		between()
	}
}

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
	limits := cmp.Or(w.limits, txLimits{bytes: txBytes, nodes: txNodes})
	if w.isShort {
		limits = txLimits{bytes: limits.bytes / 4, nodes: limits.nodes / 4}
	}
	return w.bytes >= limits.bytes || w.nodes >= limits.nodes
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
	w.nodes = 0
}
