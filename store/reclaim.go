package store

import (
	"slices"

	bolt "go.etcd.io/bbolt"
)

// Reclaim starts a checkpoint if none is running, so that the store saves its
// changes, frees its old history and consults Options.ShortOfRoom. It does not
// wait for the checkpoint.
func (s *Store) Reclaim() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.db != nil && s.frozen == nil && !s.incomplete {
		s.startCheckpoint()
	}
}

// punchFreePages gives the room of the file's free pages back to the file
// system, where the log can use it, and a value that is too large for any run
// of them. The file keeps its length, and those pages become holes.
//
// Only the goroutine that writes a layer may call it, between two transactions.
// It punches only pages that the next transaction could overwrite, so a crash
// finds nothing missing that bbolt would have kept.
func (s *Store) punchFreePages(f storeFile) error {
	if s.cannotPunch || s.Exporting() {
		return nil
	}
	// bbolt shows its list of free pages only by saving it.
	f.db.NoFreelistSync = false
	err := s.opts.Commit(func() error { return f.db.Update(func(*bolt.Tx) error { return nil }) })
	f.db.NoFreelistSync = true
	if err != nil {
		return err
	}
	inUse, err := s.releasePendingPages(f.db)
	if err != nil || inUse {
		return err
	}
	reader := pageReader{file: f.file, fileMeta: readNewestMeta(f.file), onRead: func(page) {}}
	free := reader.readFreeList()
	if len(free) != f.db.Stats().FreePageN || !slices.IsSorted(free) {
		panic("the list of free pages is not as it was written")
	}
	for len(free) > 0 {
		run := 1
		for run < len(free) && free[run] == free[0]+uint64(run) {
			run++
		}
		if err := punchHole(f.file, int64(free[0])*f.pageSize, int64(run)*f.pageSize); err != nil {
			s.cannotPunch = true // the pages stay reusable, so nothing is lost
			break
		}
		free = free[run:]
	}
	return nil
}

// releasePendingPages reports whether the saved list of free pages has any that
// a reader may still need. bbolt works that out when a write transaction
// begins, and holding mu keeps the views out of it.
func (s *Store) releasePendingPages(db *bolt.DB) (inUse bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	tx, err := db.Begin(true)
	if err != nil {
		return false, err
	}
	if err := tx.Rollback(); err != nil {
		return false, err
	}
	return db.Stats().PendingPageN > 0, nil
}
