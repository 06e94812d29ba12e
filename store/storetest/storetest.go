// Package storetest opens stores for tests.
//
// The package is a part of the kvd server and no supported API.
package storetest

import (
	"path/filepath"
	"testing"

	"kvd/internal/testutil"
	"kvd/store"
)

// Open returns an empty store, and closes it when the test ends. Its layers
// are small, so that reads meet memory and disk alike.
func Open(t testing.TB) *store.Store {
	t.Helper()
	path := filepath.Join(t.TempDir(), "store.db")
	s, err := store.Open(path, store.Options{LayerBytes: 64 << 10})
	testutil.Must(t, err)
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// Update applies one batch at the next index.
func Update(t testing.TB, s *store.Store, write func(*store.Batch)) {
	t.Helper()
	err := s.Update(s.Position().Applied+1, func(b *store.Batch) error {
		write(b)
		return nil
	})
	testutil.Must(t, err)
}

// View reads the newest state.
func View(t testing.TB, s *store.Store, read func(*store.View)) {
	t.Helper()
	err := s.View(func(v *store.View) error {
		read(v)
		return nil
	})
	testutil.Must(t, err)
}
