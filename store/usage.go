package store

// Usage says what the store holds on its disk, and what it is about to write there.
type Usage struct {
	// FileBytes is the size of an export, which is that of the file without its padding.
	FileBytes int64
	// UsedBytes is FileBytes without the free pages: the room that a Receiver needs.
	UsedBytes int64
	// Reusable is the size of the free pages that still take room on the disk. A
	// checkpoint can fill them, or give their room back (see Options.ShortOfRoom).
	Reusable int64
	// Pinned is the size of the pages that are free but for an open Export.
	Pinned int64
	// Unsaved is the size of the changes that are only in memory.
	Unsaved int64
}

// Usage returns the store's present use of its disk, or zero once it is closed.
func (s *Store) Usage() Usage {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.db == nil {
		return Usage{}
	}
	stats := s.db.Stats()
	u := Usage{
		FileBytes: s.length.Load(),
		Reusable:  int64(stats.FreePageN) * s.pageSize,
		Unsaved:   int64(s.active.bytes),
	}
	// bbolt calls a freed page pending until no transaction can need it.
	pending := int64(stats.PendingPageN) * s.pageSize
	u.UsedBytes = max(0, u.FileBytes-u.Reusable-pending)
	if s.Exporting() {
		u.Pinned = pending
	} else {
		u.Reusable += pending
	}
	if u.Reusable > 0 {
		holes := max(0, u.FileBytes-s.allocatedBytes())
		u.Reusable = max(0, u.Reusable-holes)
	}
	if s.frozen != nil {
		u.Unsaved += int64(s.frozen.bytes)
	}
	return u
}

// IsCrowded reports whether the layers are filling faster than the disk takes
// them. Work that can wait should, or soon every write has to.
func (s *Store) IsCrowded() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.frozen != nil && (s.active.bytes > s.opts.LayerBytes*3/4 || s.hasManyParts())
}

// IsCheckpointing reports whether a layer is being written to the file.
func (s *Store) IsCheckpointing() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.frozen != nil
}

// HistoryBeyond returns about how much of the file a checkpoint frees once the
// history has been cut to maxBytes (see View.HorizonKeeping).
func (s *Store) HistoryBeyond(maxBytes int64) (bytes int64) {
	_ = s.View(func(v *View) error { // fails only when the store is closed
		defer s.fatalOnDamage()
		key, data := v.readTx().Bucket(historyBucket).Cursor().First()
		if key == nil {
			return nil
		}
		afterOldest := v.pos.historyBytes - parseBlock(key, data).bytesAfter
		if afterOldest > maxBytes {
			bytes = int64(len(data)) + afterOldest - maxBytes
		}
		return nil
	})
	return bytes
}

// ReleaseOldSnapshots ends the snapshots that are older than the horizon, so
// that the next checkpoint can free the history which they hold.
func (s *Store) ReleaseOldSnapshots() { s.pins.releaseBefore(s.Position().Horizon) }
