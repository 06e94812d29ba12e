package wal

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"

	"kvd/internal/testutil"
)

func wantReserved(t *testing.T, path string, size int64) {
	t.Helper()
	allocated := testutil.Value(os.Stat(path)).Sys().(*syscall.Stat_t).Blocks * 512
	if allocated < size {
		t.Errorf("%s has %d of its %d bytes on the disk", path, allocated, size)
	}
}

func TestSegmentsReserveTheirRoom(t *testing.T) {
	const size = 256 << 10
	l := create(t, size)
	wantReserved(t, segmentPath(l.dir, 1), size)
	for index := range uint64(2) {
		testutil.Must(t, l.Append([]*raft.Log{entry(index+1, strings.Repeat("x", size/2))}))
	}
	wantReserved(t, segmentPath(l.dir, 2), size)
}

func TestOpenReservesTheRoomOfASparseSegment(t *testing.T) {
	const size = 256 << 10
	l := create(t, size)
	path := segmentPath(l.dir, 1)
	testutil.Must(t, os.Truncate(path, int64(headerSize)))
	testutil.Must(t, os.Truncate(path, size))
	testutil.Value(reopen(t, l))
	wantReserved(t, path, size)
}
