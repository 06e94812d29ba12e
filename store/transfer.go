package store

import (
	"errors"
	"io"

	"kvd/internal/fsutil"
)

// Export writes a store file that holds at least the last checkpoint. The file
// grows meanwhile, so w should be a local file, not a socket.
func (s *Store) Export(w io.Writer) error {
	s.mu.RLock()
	if s.db == nil {
		s.mu.RUnlock()
		return ErrClosed
	}
	tx, err := s.db.Begin(false)
	s.mu.RUnlock()
	if err != nil {
		return err
	}
	_, err = tx.WriteTo(w)
	return errors.Join(err, tx.Rollback())
}

// Install moves the synced store file at path in place of the store's own. It
// must not run beside Update. Snapshots before the new horizon become invalid.
// adopt is given the file's saved state before any checkpoint can ask for one.
func (s *Store) Install(path string, adopt func(state []byte) error) error {
	db, last, err := openFile(path)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.awaitIdle()
	if err = fsutil.Rename(path, s.path); err == nil {
		err = adopt(last.state)
	}
	if err != nil {
		return errors.Join(err, db.Close())
	}
	// Closing waits for an Export that is still running.
	old := s.db
	s.work.Go(func() { _ = old.Close() })
	s.use(db, last)
	s.pins.dropBefore(s.pos.Horizon)
	s.changed.Broadcast()
	return nil
}
