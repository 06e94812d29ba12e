// Package storetest opens stores for tests.
package storetest

import (
	"path/filepath"
	"testing"

	"kvd/store"
)

// Open returns an empty store, and closes it when the test ends. Its layers
// are small, so that reads meet memory and disk alike.
func Open(t testing.TB) *store.Store {
	t.Helper()
	s, err := store.Open(filepath.Join(t.TempDir(), "store.db"), store.Options{LayerBytes: 64 << 10})
	if err != nil {
		t.Fatal(err)
	}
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
	if err := s.Update(s.Position().Applied+1, func(b *store.Batch) error { write(b); return nil }); err != nil {
		t.Fatal(err)
	}
}

// View reads the newest state.
func View(t testing.TB, s *store.Store, read func(*store.View)) {
	t.Helper()
	if err := s.View(func(v *store.View) error { read(v); return nil }); err != nil {
		t.Fatal(err)
	}
}
