package store

import (
	"errors"

	"kvd/internal/fsutil"
)

// Install moves the synced store file at path in place of the store's own. It
// must not run beside Update. Snapshots before the new horizon become invalid,
// and exports end.
//
// Install passes the file's saved state to loadState under the store's lock, so
// that no checkpoint can save the caller's old state with the new data.
func (s *Store) Install(path string, loadState func(state []byte) error) error {
	f, last, err := openStoreFile(path)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.awaitIdle()
	if err := fsutil.Rename(path, s.path); err != nil {
		return errors.Join(err, f.abandon())
	}
	if err := loadState(last.state); err != nil {
		return errors.Join(err, f.abandon())
	}
	s.EndExports(errReplaced)
	// The old file is closed in the background, because that waits for a step of a Scrub.
	old := s.storeFile
	s.background.Go(func() { _ = old.abandon() })
	s.useFile(f, last)
	s.pins.releaseBefore(s.pos.Horizon)
	s.changed.Broadcast()
	return nil
}
