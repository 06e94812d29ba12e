package wal

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
)

const (
	cacheBytes    = 8 << 20 // bounds the newest entries that are also kept in memory
	cacheOverhead = 128     // what an entry counts beside its data
)

// Options configure a Log.
type Options struct {
	// SegmentBytes is the size of a new segment, unless one append needs more.
	SegmentBytes int64
	// Write runs each write and its sync, so that the caller can time or fail them.
	Write func(write func() error) error
}

// Log may be read at any time. Calls of Append, Stage and DropFrom must come one
// at a time, and Trim may run beside them.
type Log struct {
	dir        string
	opts       Options
	buf        []byte // reused to encode appends
	lastAppend atomic.Pointer[stagedAppend]

	mu        sync.RWMutex
	segments  []*segment // oldest first; never empty
	first     uint64     // the index of the first entry
	locations []location // of the entries from first on
	total     int64      // a running total of the records' sizes

	cache       []*raft.Log // the newest entries, up to the last
	cachedBytes int
}

// A location says where the record of an entry is.
type location struct {
	segment      *segment
	offset, size uint32
	total        int64 // Log.total after this entry
}

// next returns the index after the last entry.
func (l *Log) next() uint64 { return l.first + uint64(len(l.locations)) }

// addRecord takes note of a record of the given size at the end of s, and moves
// that end past it. The entry replaces any that the log has from its index on.
func (l *Log) addRecord(s *segment, index uint64, size int) {
	if index <= l.first || index > l.next() {
		l.first = index
		l.locations = nil
	}
	kept := index - l.first
	if kept > 0 {
		l.total = l.locations[kept-1].total // replaced entries no longer count
	}
	l.total += int64(size)
	loc := location{segment: s, offset: uint32(s.end), size: uint32(size), total: l.total}
	l.locations = append(l.locations[:kept], loc)
	s.end += int64(size)
	s.highestIndex = max(s.highestIndex, index)
}

// Bounds returns the first and last index, or zeros if the log is empty.
func (l *Log) Bounds() (first, last uint64) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if len(l.locations) == 0 {
		return 0, 0
	}
	return l.first, l.next() - 1
}

// Get reads one entry, whose Data must not be changed, or fails with raft.ErrLogNotFound.
func (l *Log) Get(index uint64, entry *raft.Log) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if index < l.first || index >= l.next() {
		return raft.ErrLogNotFound
	}
	if len(l.cache) > 0 && index >= l.cache[0].Index {
		*entry = *l.cache[index-l.cache[0].Index]
		return nil
	}
	loc := l.locations[index-l.first]
	found, err := loc.read()
	if err != nil {
		return &fsutil.DamageError{Path: loc.segment.file.Name(), Cause: err}
	}
	*entry = found
	return nil
}

func (loc location) read() (raft.Log, error) {
	data := make([]byte, loc.size)
	if _, err := loc.segment.file.ReadAt(data, int64(loc.offset)); err != nil {
		return raft.Log{}, err
	}
	entry, size := loc.segment.parseRecord(data)
	if size == 0 {
		return raft.Log{}, fmt.Errorf("bad record at byte %d", loc.offset)
	}
	return entry, nil
}

// DropFrom forgets the entries from index on. It writes nothing: the drop
// becomes durable with the next Append, whose records replace those entries.
func (l *Log) DropFrom(index uint64) {
	_ = l.awaitLastSync() // the next Stage reports a failure
	l.mu.Lock()
	defer l.mu.Unlock()
	if index >= l.next() {
		return
	}
	kept := max(index, l.first) - l.first
	l.locations = l.locations[:kept]
	l.clearCache()
}

// Trim deletes the oldest segments that hold nothing after index, but never the newest.
func (l *Log) Trim(index uint64) error {
	for {
		oldest := l.detachOldest(index)
		if oldest == nil {
			return nil
		}
		if err := l.removeSegment(oldest); err != nil {
			return fmt.Errorf("cannot trim %s: %w", l.dir, err)
		}
	}
}

// TrimmableBytes returns the size of the files that Trim(index) would delete.
func (l *Log) TrimmableBytes(index uint64) (bytes int64) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, s := range l.segments[:len(l.segments)-1] {
		if s.highestIndex > index {
			break
		}
		bytes += s.size
	}
	return bytes
}

// detachOldest takes the oldest segment and its entries out of the log, and
// returns it. It returns nil if Trim must keep that segment.
func (l *Log) detachOldest(index uint64) *segment {
	l.mu.Lock()
	defer l.mu.Unlock()
	oldest := l.segments[0]
	if len(l.segments) == 1 || oldest.highestIndex > index {
		return nil
	}
	l.segments = l.segments[1:]
	for len(l.locations) > 0 && l.locations[0].segment == oldest {
		l.locations = l.locations[1:]
		l.first++
	}
	return oldest
}

// removeSegment deletes one file durably. If several removals shared a sync, a
// crash could keep an earlier file and lose a later one, and Open would take the
// hole for damage.
func (l *Log) removeSegment(s *segment) error {
	if err := s.file.Close(); err != nil {
		return err
	}
	if err := os.Remove(s.file.Name()); err != nil {
		return err
	}
	if err := failpoint.Hit("log/trimming"); err != nil {
		return err
	}
	return fsutil.SyncDir(l.dir)
}

// BytesAfter returns the size of the records of the entries after index.
func (l *Log) BytesAfter(index uint64) int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if len(l.locations) == 0 || index >= l.next() {
		return 0
	}
	if index < l.first {
		first := l.locations[0]
		return l.total - first.total + int64(first.size)
	}
	last := l.locations[len(l.locations)-1]
	return last.total - l.locations[index-l.first].total
}

// Close waits for a staged append, and closes all the files whatever fails.
func (l *Log) Close() error {
	err := l.awaitLastSync()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		err = errors.Join(err, s.file.Close())
	}
	return err
}
