package wal

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	bolt "go.etcd.io/bbolt"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
	"kvd/internal/testutil"
)

func options(segmentBytes int64) Options {
	return Options{SegmentBytes: segmentBytes, Write: func(write func() error) error { return write() }}
}

func create(t testing.TB, segmentBytes int64) *Log {
	dir := filepath.Join(t.TempDir(), "log")
	testutil.Must(t, Create(dir, options(segmentBytes)))
	l, err := Open(dir, options(segmentBytes))
	testutil.Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func reopen(t testing.TB, l *Log) (*Log, error) {
	_ = l.Close()
	next, err := Open(l.dir, l.opts)
	if err == nil {
		t.Cleanup(func() { _ = next.Close() })
	}
	return next, err
}

func entry(index uint64, data string) *raft.Log {
	return &raft.Log{Index: index, Term: 3, Data: []byte(data)}
}

func TestLogAgreesWithModel(t *testing.T) {
	for seed := range uint64(4) {
		rng, l := rand.New(rand.NewPCG(seed, 6)), create(t, 2048)
		model, next, needed := map[uint64]string{}, uint64(1), uint64(1)
		for step := range 120 {
			switch rng.IntN(12) {
			case 0: // a new leader replaces a suffix
				next = max(needed, next-min(next, rng.Uint64N(15)))
				l.DropFrom(next)
			case 1: // a snapshot is installed
				l.DropFrom(0)
				next += 20
				needed = next
			case 2:
				needed += rng.Uint64N(next - needed + 1)
				testutil.Must(t, l.Trim(needed-1))
			}
			var entries []*raft.Log
			for range 1 + rng.IntN(4) {
				model[next] = fmt.Sprint(step, strings.Repeat("x", rng.IntN(1+rng.IntN(3000))))
				entries, next = append(entries, entry(next, model[next])), next+1
			}
			testutil.Must(t, l.Append(entries))
			if rng.IntN(8) == 0 {
				var err error
				l, err = reopen(t, l)
				testutil.Must(t, err)
			}
			first, last := l.Bounds()
			if first > needed || last != next-1 {
				t.Fatalf("seed %d step %d: holds %d to %d, want %d to %d", seed, step, first, last, needed, next-1)
			}
			size := int64(0)
			for index := first; index <= last; index++ {
				var got raft.Log
				testutil.Must(t, l.Get(index, &got))
				if string(got.Data) != model[index] || got.Index != index || got.Term != 3 {
					t.Fatalf("seed %d step %d: entry %d is wrong", seed, step, index)
				}
				size += int64(recordOverhead + len(got.Data))
			}
			if !errors.Is(l.Get(next, &raft.Log{}), raft.ErrLogNotFound) || l.BytesAfter(0) != size || l.BytesAfter(last) != 0 {
				t.Fatalf("seed %d step %d: wrong end or size", seed, step)
			}
		}
	}
}

// written returns a closed log of two files. The second ends in one append of entries 5 and 6.
func written(t *testing.T) *Log {
	l := create(t, 300)
	for i, data := range []string{"alpha", "bravo", "charlie" + strings.Repeat(".", 120), "delta"} {
		testutil.Must(t, l.Append([]*raft.Log{entry(uint64(i+1), data)}))
	}
	testutil.Must(t, l.Append([]*raft.Log{entry(5, "echo"), entry(6, "foxtrot")}))
	testutil.Must(t, l.Close())
	return l
}

func edit(t *testing.T, path string, change func([]byte) []byte) {
	data, err := os.ReadFile(path)
	testutil.Must(t, err)
	testutil.Must(t, os.WriteFile(path, change(data), 0o600))
}

func spoil(word string) func([]byte) []byte {
	return func(data []byte) []byte { return bytes.Replace(data, []byte(word), make([]byte, len(word)), 1) }
}

func TestTornAppendIsDropped(t *testing.T) {
	l := written(t)
	edit(t, segmentPath(l.dir, 2), spoil("echo")) // its second half reached the disk
	l, err := reopen(t, l)
	testutil.Must(t, err)
	testutil.Must(t, l.Append([]*raft.Log{entry(5, "ECHO")})) // ends where the old entry 6 began
	l, err = reopen(t, l)
	testutil.Must(t, err)
	if _, last := l.Bounds(); last != 5 {
		t.Fatalf("the log ends at %d", last)
	}
}

func TestDamageIsReportedByName(t *testing.T) {
	for name, c := range map[string]struct {
		number uint64
		change func([]byte) []byte
	}{
		"inside the last file": {2, spoil("delta")},
		"end of an older file": {1, spoil("charlie")},
		"truncated":            {2, func(data []byte) []byte { return data[:headerSize] }},
		"empty":                {2, func([]byte) []byte { return nil }},
		"header":               {1, func(data []byte) []byte { data[10]++; return data }},
	} {
		l := written(t)
		edit(t, segmentPath(l.dir, c.number), c.change)
		var damage *fsutil.DamageError
		if _, err := reopen(t, l); !errors.As(err, &damage) || damage.Path != segmentPath(l.dir, c.number) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	l := written(t)
	edit(t, segmentPath(l.dir, 2), func(data []byte) []byte {
		data[len(magic)]++
		codec.Seal(data[:headerSize-codec.ChecksumSize], 0) // in place
		return data
	})
	if _, err := reopen(t, l); err == nil || !strings.Contains(err.Error(), "use a newer kvd") {
		t.Fatal(err)
	}
}

// BenchmarkAppend sets this log against raft-boltdb's, tuned, on the same disk.
func BenchmarkAppend(b *testing.B) {
	for _, size := range []int{300, 64 << 10} {
		boltLog, err := raftboltdb.New(raftboltdb.Options{Path: filepath.Join(b.TempDir(), "raft.db"), BoltOptions: &bolt.Options{
			NoFreelistSync: true, FreelistType: bolt.FreelistMapType, InitialMmapSize: 1 << 30,
		}})
		testutil.Must(b, err)
		for name, store := range map[string]func([]*raft.Log) error{"wal": create(b, 16<<20).Append, "raft-boltdb": boltLog.StoreLogs} {
			next := entry(0, strings.Repeat("x", size))
			b.Run(fmt.Sprintf("%d bytes/%s", size, name), func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					next.Index++
					testutil.Must(b, store([]*raft.Log{next}))
				}
			})
		}
		testutil.Must(b, boltLog.Close())
	}
}
