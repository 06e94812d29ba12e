package store

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"kvd/internal/testutil"
)

func TestFreePagesGoBackToTheDiskAndNothingElseDoes(t *testing.T) {
	var short atomic.Bool
	s := open(t, tempPath(t), Options{ShortOfRoom: short.Load})
	fill(t, s, 200, strings.Repeat("x", 20_000))
	syncAll(t, s)
	export := testutil.Value(s.OpenExport(t.Context()))
	short.Store(true)
	update(t, s, func(b *Batch) {
		for i := range 150 {
			b.Delete(fmt.Appendf(nil, "key%07d", i*4/3))
		}
		b.RaiseHorizon(b.Rev())
	})
	syncAll(t, s)
	testutil.Value(io.ReadAll(export)) // its pages were left alone

	want := hash(t, s)
	before := s.allocatedBytes()
	s.Reclaim()
	testutil.Must(t, s.Close())
	testutil.Value(Verify(s.path))
	reopened := open(t, s.path, Options{})
	after := reopened.allocatedBytes()
	reusable := reopened.Usage().Reusable
	if after > before/3 || reusable > int64(16*os.Getpagesize()) {
		t.Errorf("the file took %d bytes, and takes %d with %d reusable", before, after, reusable)
	}
	if got := hash(t, reopened); got != want {
		t.Errorf("the store hashes to %s, want %s", got, want)
	}
}

func TestReceivedStoreTakesRoomOnlyForThePagesInUse(t *testing.T) {
	s := open(t, tempPath(t), Options{})
	fill(t, s, 100, string(make([]byte, 20_000)))
	syncAll(t, s)
	update(t, s, func(b *Batch) {
		for i := range 80 {
			b.Delete(fmt.Appendf(nil, "key%07d", i))
		}
		b.RaiseHorizon(b.Rev())
	})
	syncAll(t, s)
	image := testutil.Value(exported(s))

	path := tempPath(t)
	file := testutil.Value(os.Create(path))
	defer file.Close()
	r := NewReceiver(file)
	for part := range slices.Chunk(image, 10_000) {
		testutil.Value(r.Write(part))
	}
	testutil.Must(t, r.Finish())
	if !bytes.Equal(testutil.Value(os.ReadFile(path)), image) {
		t.Fatal("the file differs from the export")
	}
	used := s.Usage().UsedBytes
	taken := open(t, path, Options{}).allocatedBytes()
	if r.Stored() != used || taken > int64(len(image))/2 {
		t.Errorf("of %d bytes %d are in use; %d were stored, and take %d",
			len(image), used, r.Stored(), taken)
	}
}

func TestSmallChangesBesideLargeValuesNeedLittleRoom(t *testing.T) {
	s := open(t, tempPath(t), Options{LayerBytes: 1 << 20})
	for i := range 100 {
		update(t, s, func(b *Batch) { b.Put(fmt.Appendf(nil, "key%07d", i), make([]byte, 100_000)) })
	}
	syncAll(t, s)
	before := s.Usage().FileBytes
	update(t, s, func(b *Batch) {
		for i := range 100 {
			b.Put(fmt.Appendf(nil, "key%07d/small", i), nil)
		}
	})
	syncAll(t, s)
	if after := s.Usage().FileBytes; after > before*5/4 {
		t.Errorf("the file grew from %d to %d bytes", before, after)
	}
}
