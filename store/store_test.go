package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/testutil"
)

func open(t testing.TB, path string, opts Options) *Store {
	t.Helper()
	s, err := Open(path, opts)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "store.db") }

func update(t testing.TB, s *Store, write func(*Batch)) {
	t.Helper()
	testutil.Must(t, s.Update(s.Position().Applied+1, func(b *Batch) error { write(b); return nil }))
}

func fill(t testing.TB, s *Store, keys int, value string) {
	t.Helper()
	update(t, s, func(b *Batch) {
		for i := range keys {
			b.Put(fmt.Appendf(nil, "key%07d", i), []byte(value))
		}
	})
}

func syncAll(t testing.TB, s *Store) {
	t.Helper()
	testutil.Must(t, s.Sync(s.Position().Applied))
}

func hash(t testing.TB, s *Store) string {
	t.Helper()
	pin := s.Pin()
	defer pin.Release()
	sum, err := pin.Hash()
	testutil.Must(t, err)
	return sum
}

func bucketKeys(t testing.TB, s *Store, name []byte) (keys int) {
	testutil.Must(t, s.db.View(func(tx *bolt.Tx) error { keys = tx.Bucket(name).Stats().KeyN; return nil }))
	return keys
}

func TestCrashBetweenTheTransactionsOfACheckpointUndoesIt(t *testing.T) {
	path := tempPath(t)
	var images [][]byte
	var s *Store
	s = open(t, path, Options{LayerBytes: 1 << 30, Commit: func(commit func() error) error {
		commitErr := commit()
		image, err := exported(s)
		images = append(images, image)
		return errors.Join(commitErr, err)
	}})
	fill(t, s, 5000, strings.Repeat("a", 2000))
	syncAll(t, s)
	before := hash(t, s)
	images = nil
	fill(t, s, 6000, strings.Repeat("b", 2000))
	update(t, s, func(b *Batch) { b.Delete([]byte("key0000001")) })
	syncAll(t, s)
	if len(images) < 3 {
		t.Fatalf("the checkpoint took %d transactions, too few for this test", len(images))
	}
	for i, image := range images {
		want := before
		if i == len(images)-1 {
			want = hash(t, s)
		}
		crashed := tempPath(t)
		testutil.Must(t, os.WriteFile(crashed, image, 0o600))
		if got := hash(t, open(t, crashed, Options{})); got != want {
			t.Errorf("after transaction %d of %d the store hashes to %s, want %s", i+1, len(images), got, want)
		}
	}
}

func TestHistoryIsFreedOnceNoPinNeedsIt(t *testing.T) {
	var clock atomic.Int64
	s := open(t, tempPath(t), Options{Now: func() time.Time { return time.Unix(0, clock.Load()) }})
	fill(t, s, 100, "old")
	pin := s.Pin()
	update(t, s, func(b *Batch) {
		for i := range 100 {
			b.Delete(fmt.Appendf(nil, "key%07d", i))
		}
		b.RaiseHorizon(b.Rev())
	})
	read := func(v *View) error {
		if item, _ := v.Get([]byte("key0000007")); string(item.Value) != "old" {
			t.Errorf("the pin reads %q", item.Value)
		}
		return nil
	}
	clock.Store(int64(limits.SnapshotAge))
	syncAll(t, s)
	testutil.Must(t, pin.View(read))

	clock.Add(1)
	if err := pin.View(read); !errors.Is(err, kverr.ErrInvalidSnapshot) {
		t.Fatalf("a pin past its age gives %v", err)
	}
	update(t, s, func(*Batch) {})
	syncAll(t, s)
	if history, deletions := bucketKeys(t, s, historyBucket), bucketKeys(t, s, spaceBuckets[dead]); history+deletions != 0 {
		t.Fatalf("%d blocks of history and %d deletions remain", history, deletions)
	}
}

func TestHorizonKeepsRevisionsOrBytes(t *testing.T) {
	s := open(t, tempPath(t), Options{LayerBytes: 200 << 10})
	for range 50 {
		fill(t, s, 1, strings.Repeat("x", 20_000))
	}
	testutil.Must(t, s.View(func(v *View) error {
		if byCount, byBytes := v.HorizonKeeping(30, 1<<30), v.HorizonKeeping(30, 210_000); byCount != 20 || byBytes != 39 {
			t.Errorf("horizons %d and %d, want 20 and 39", byCount, byBytes)
		}
		return nil
	}))
}

func TestInstallKeepsOnlyPinsWithinTheNewHistory(t *testing.T) {
	s, source := open(t, tempPath(t), Options{}), open(t, tempPath(t), Options{State: func() []byte { return []byte("state") }})
	var pins []*Snapshot
	for i := range 4 {
		fill(t, source, 1, fmt.Sprint(i))
		if i < 2 {
			fill(t, s, 1, fmt.Sprint(i))
			pins = append(pins, s.Pin())
		}
	}
	update(t, source, func(b *Batch) { b.RaiseHorizon(2) })
	testutil.Must(t, source.Close())
	var adopted string
	testutil.Must(t, s.Install(source.path, func(state []byte) error { adopted = string(state); return nil }))

	var value string
	read := func(v *View) error { item, _ := v.Get([]byte("key0000000")); value = string(item.Value); return nil }
	if err := pins[0].View(read); !errors.Is(err, kverr.ErrInvalidSnapshot) {
		t.Errorf("the pin before the horizon gives %v", err)
	}
	testutil.Must(t, pins[1].View(read))
	if value != "1" || adopted != "state" || s.Position().Rev != 4 {
		t.Errorf("pinned value %q, state %q, position %+v", value, adopted, s.Position())
	}
}

func TestDamageIsReportedByName(t *testing.T) {
	path := tempPath(t)
	s := open(t, path, Options{})
	fill(t, s, 2000, "a value that is easy to find")
	syncAll(t, s)
	whole := testutil.Value(exported(s))
	for name, data := range map[string][]byte{
		"empty":       {},
		"header only": whole[:100],
		"truncated":   whole[:len(whole)/2],
		"zeroed":      append(bytes.Clone(whole[:3*4096]), make([]byte, len(whole))...),
		"flipped":     bytes.Replace(whole, []byte("easy"), []byte("Easy"), 1),
		"other":       bytes.Repeat([]byte("junk"), 9000),
	} {
		damaged := tempPath(t)
		testutil.Must(t, os.WriteFile(damaged, data, 0o600))
		var damage *fsutil.DamageError
		if _, err := Open(damaged, Options{}); !errors.As(err, &damage) || damage.Path != damaged {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	path := tempPath(t)
	s := open(t, path, Options{})
	testutil.Must(t, s.db.Update(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(versionKey, []byte{formatVersion + 1}) }))
	testutil.Must(t, s.Close())
	if _, err := Open(path, Options{}); err == nil || !strings.Contains(err.Error(), "use a newer kvd") {
		t.Fatal(err)
	}
}

func BenchmarkOverwrite(b *testing.B) {
	s := open(b, tempPath(b), Options{})
	const keys = 100_000
	value := make([]byte, 256)
	fill(b, s, keys, string(value))
	key, n := []byte(nil), 0
	b.ReportAllocs()
	for n < b.N {
		update(b, s, func(batch *Batch) {
			for end := min(n+100, b.N); n < end; n++ {
				key = fmt.Appendf(key[:0], "key%07d", n*7919%keys)
				batch.Put(key, value)
			}
			batch.RaiseHorizon(batch.Rev() - 360_000)
		})
	}
}

func BenchmarkGet(b *testing.B) {
	for _, versions := range []int{1, 100_000} {
		s := open(b, tempPath(b), Options{})
		fill(b, s, 100_000, "first")
		oldest := s.Pin()
		key := []byte("key0000000")
		update(b, s, func(batch *Batch) {
			for range versions {
				batch.Put(key, []byte("later"))
			}
		})
		syncAll(b, s)
		for name, view := range map[string]func(func(*View) error) error{"newest": s.View, "oldest": oldest.View} {
			b.Run(fmt.Sprintf("%s of %d", name, versions+1), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					testutil.Must(b, view(func(v *View) error { v.Get(key); return nil }))
				}
			})
		}
	}
}
