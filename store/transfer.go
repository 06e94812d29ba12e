package store

import (
	"errors"
	"io"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
)

// Export writes a store file that holds at least the last checkpoint. While it
// runs, the store cannot reuse freed pages and its file grows, so w should be a
// local file, not a socket.
func (s *Store) Export(w io.Writer) error {
	tx, err := s.beginExport()
	if err != nil {
		return err
	}
	_, writeErr := tx.WriteTo(w)
	endErr := tx.Rollback()
	return errors.Join(writeErr, endErr)
}

func (s *Store) beginExport() (*bolt.Tx, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.db == nil {
		return nil, ErrClosed
	}
	return s.db.Begin(false)
}

// Install moves the synced store file at path in place of the store's own. It
// must not run beside Update. Snapshots before the new horizon become invalid.
//
// Install passes the file's saved state to loadState under the store's lock, so
// that no checkpoint can save the caller's old state with the new data.
func (s *Store) Install(path string, loadState func(state []byte) error) error {
	db, last, err := openFile(path)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.awaitIdle()
	if err := fsutil.Rename(path, s.path); err != nil {
		return errors.Join(err, db.Close())
	}
	if err := loadState(last.state); err != nil {
		return errors.Join(err, db.Close())
	}
	// The old file is closed in the background, because that waits for any running Export.
	old := s.db
	s.background.Go(func() { _ = old.Close() })
	s.useFile(db, last)
	s.pins.releaseBefore(s.pos.Horizon)
	s.changed.Broadcast()
	return nil
}
