package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"kvd/internal/fsutil"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
)

// writeKeys sets 200 keys in one batch of the store at path, and deletes a few again.
func writeKeys(t *testing.T, path, value string, opts Options) {
	s := testutil.Value(Open(path, opts))
	testutil.Must(t, s.Update(s.Position().Applied+1, func(b *Batch) error {
		for i := range 200 {
			key := fmt.Appendf(nil, "key%03d", i)
			b.Put(key, fmt.Appendf(nil, "%s%03d%s", value, i, strings.Repeat(".", 100)))
			if i%50 == 49 {
				b.Delete(key)
			}
		}
		b.PutUnversioned([]byte("index"), []byte(value))
		return nil
	}))
	testutil.Must(t, s.Close())
}

// readKeys returns each key's revision and value.
func readKeys(t *testing.T, path string) map[string]string {
	s := testutil.Value(Open(path, Options{}))
	found := map[string]string{}
	testutil.Must(t, s.View(func(v *View) error {
		for c := v.Scan(nil, nil, false); c.Next(); {
			found[string(c.Key())] = fmt.Sprint(c.Item().Rev, " ", string(c.Item().Value))
		}
		return nil
	}))
	testutil.Must(t, s.Close())
	return found
}

// rescueBytes rescues a store file that has the given content.
func rescueBytes(t *testing.T, data []byte) (map[string]string, Loss, error) {
	dir := t.TempDir()
	damaged, rescued := filepath.Join(dir, "damaged"), filepath.Join(dir, "rescued")
	testutil.Must(t, os.WriteFile(damaged, data, 0o600))
	_, loss, err := Rescue(damaged, rescued)
	if err != nil {
		return nil, loss, err
	}
	return readKeys(t, rescued), loss, nil
}

// names reports whether the loss accounts for key, which damage may have changed in one byte.
func (l Loss) names(key string) bool {
	resembles := func(named []byte) bool {
		differences := 0
		for i := range min(len(named), len(key)) {
			if named[i] != key[i] {
				differences++
			}
		}
		return differences <= 1
	}
	spans := func(r KeyRange) bool {
		return string(r.Low) <= key && (r.High == nil || key < string(r.High))
	}
	return slices.ContainsFunc(l.Keys, resembles) || slices.ContainsFunc(l.Ranges, spans)
}

func TestRescueInventsNothingAndAccountsForWhatItDrops(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "store.db")
	writeKeys(t, path, "old", Options{})
	writeKeys(t, path, "new", Options{})
	testutil.Must(t, Compact(path))
	intact := testutil.Value(os.ReadFile(path))
	want := readKeys(t, path)

	random := rand.New(rand.NewPCG(1, 2))
	pageSize := os.Getpagesize()
	for start := 0; start < len(intact); start += pageSize {
		for _, offset := range []int{-1, random.IntN(96), random.IntN(pageSize)} {
			data := bytes.Clone(intact)
			if offset < 0 {
				clear(data[start : start+pageSize])
			} else {
				data[start+offset] ^= 1 << random.IntN(8)
			}
			got, loss, err := rescueBytes(t, data)
			if _, isDamage := errors.AsType[*fsutil.DamageError](err); isDamage {
				t.Errorf("byte %d+%d: nothing was saved: %v", start, offset, err)
				continue
			}
			testutil.Must(t, err)
			for key, value := range got {
				if value != want[key] {
					t.Errorf("byte %d+%d: %s came back as %q", start, offset, key, value)
				}
			}
			for key := range want {
				if got[key] == "" && (!loss.names(key) || loss.LiveBytes <= 0) {
					t.Fatalf("byte %d+%d: %s is gone, with loss %+v", start, offset, key, loss)
				}
			}
		}
	}
}

func TestRescueTakesBackAnUnfinishedCheckpoint(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "store.db")
	writeKeys(t, path, "old", Options{})
	testutil.Must(t, Compact(path))
	want := readKeys(t, path)
	// A batch that spills and then fails leaves changes in the file, and no checkpoint.
	s := testutil.Value(Open(path, Options{LayerBytes: 1}))
	failure := errors.New("the batch fails")
	err := s.Update(2, func(b *Batch) error {
		b.Put([]byte("key007"), []byte("unfinished"))
		b.Spill()
		return failure
	})
	if !errors.Is(err, failure) {
		t.Fatal(err)
	}
	testutil.Must(t, s.Close())
	data := testutil.Value(os.ReadFile(path))

	spoiled := func(text string) []byte {
		return bytes.ReplaceAll(data, []byte(text), []byte(strings.ToUpper(text)))
	}
	got, loss, err := rescueBytes(t, spoiled("unfinished"))
	if err != nil || !maps.Equal(got, want) || len(loss.Keys) > 0 {
		t.Errorf("with a bad new version: key007 is %q, loss %+v, %v", got["key007"], loss, err)
	}
	got, loss, err = rescueBytes(t, spoiled("old007"))
	delete(want, "key007")
	if err != nil || !maps.Equal(got, want) || fmt.Sprintf("%s", loss.Keys) != "[key007]" {
		t.Errorf("with a bad old version: key007 is %q, loss %+v, %v", got["key007"], loss, err)
	}
}

func TestBumpedStoreKeepsItsKeysAndHasNoHistory(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "store.db")
	writeKeys(t, path, "old", Options{})
	want := readKeys(t, path)
	before := testutil.Value(Verify(path))
	for _, bad := range []Revision{0, -1, MaxBumpedRevision - before.Rev + 1, 1<<63 - 1} {
		if err := BumpRevision(path, bad); err == nil {
			t.Fatalf("a bump by %d was accepted", bad)
		}
	}
	testutil.Must(t, BumpRevision(path, MaxBumpedRevision-before.Rev))
	bumped := testutil.Value(Verify(path))
	if bumped.Rev != MaxBumpedRevision || bumped.Horizon != bumped.Rev {
		t.Fatalf("the store is at %+v", bumped)
	}
	if !maps.Equal(readKeys(t, path), want) {
		t.Error("the keys have changed")
	}

	writeKeys(t, path, "new", Options{})
	testutil.Value(Verify(path))
	s := testutil.Value(Open(path, Options{}))
	defer s.Close()
	if _, err := s.PinAt(bumped.Rev - 1); !errors.Is(err, kverr.ErrCompacted) {
		t.Errorf("a skipped revision gives %v", err)
	}
	testutil.Must(t, testutil.Value(s.PinAt(bumped.Rev)).View(func(v *View) error {
		if item, _ := v.Get([]byte("key000")); item.Rev != 1 {
			t.Errorf("across the gap, the first key reads as %+v", item)
		}
		return nil
	}))
}
