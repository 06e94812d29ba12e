package store

// oldestAffordable returns the oldest revision whose snapshot keeps at most
// maxBytes of history beyond the horizon. It measures by whole blocks.
func oldestAffordable(w *chunkWriter, horizon Revision, maxBytes int64) (oldest Revision) {
	history := w.bucket(historyBucket)
	if history == nil {
		return 0
	}
	c := history.Cursor()
	key, _ := c.Seek(revisionKey(horizon))
	if key == nil {
		return 0
	}
	atHorizon := parseBlock(key, nil).bytesAfter
	for key, _ = c.First(); key != nil; key, _ = c.Next() {
		b := parseBlock(key, nil)
		if atHorizon-b.bytesAfter <= maxBytes {
			break
		}
		oldest = b.last + 1
	}
	return oldest
}

// trimHistory frees the blocks of history that hold nothing after oldest, and
// the dead records of the deletions in them.
func trimHistory(w *chunkWriter, oldest Revision) {
	next := Revision(0)
	for {
		history := w.bucket(historyBucket)
		if history == nil {
			return
		}
		// Each block takes a new seek, because a bbolt cursor skips keys after a delete.
		key, data := history.Cursor().Seek(revisionKey(next))
		if key == nil {
			return
		}
		b := parseBlock(key, data)
		if b.last > oldest {
			return
		}
		deletions := w.tx.Bucket(spaceBuckets[dead])
		b.each(b.first, func(rev Revision, u undo) bool {
			// The key may have been written or deleted again since.
			if u.deleted && record(deletions.Get(u.key)).rev() == rev {
				w.delete(spaceBuckets[dead], u.key)
			}
			return true
		})
		w.delete(historyBucket, b.key())
		w.bytes += len(data) / 8 // freeing is far cheaper than writing
		w.commitIfLarge()
		next = b.last + 1
	}
}
