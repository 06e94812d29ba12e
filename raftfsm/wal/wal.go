// Package wal is raft's log in checksummed, append-only segment files. An
// append costs one write and one fdatasync, and trimming deletes whole files.
//
// Nothing is rewritten in place: a record whose index does not follow the last
// one replaces the entries from that index on, or all of them after a gap.
package wal

import (
	"errors"
	"fmt"
	"math"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
)

// cacheBytes bounds the newest entries that are also kept in memory.
const (
	cacheBytes    = 8 << 20
	cacheOverhead = 128 // per entry
)

// Options configure a Log.
type Options struct {
	SegmentBytes int64
	// Write runs each write and its sync, so that the caller can time or fail them.
	Write func(write func() error) error
}

// Log may be read at any time. Its changes must come one at a time, except for Trim.
type Log struct {
	dir    string
	opts   Options
	buf    []byte
	staged atomic.Pointer[staging]

	mu       sync.RWMutex
	segments []*segment // never empty
	first    uint64
	places   []place // of the entries from first on
	written  int64   // a running total of the entries' bytes
	cache    []*raft.Log
	cached   int
}

type place struct {
	segment      *segment
	offset, size uint32
	written      int64 // Log.written after this entry
}

// note adds the record at the end of s to the index.
func (l *Log) note(s *segment, entry *raft.Log, size int) {
	if entry.Index <= l.first || entry.Index > l.next() {
		l.first, l.places = entry.Index, nil
	}
	if kept := entry.Index - l.first; kept > 0 {
		l.written = l.places[kept-1].written // entries that were replaced no longer count
	}
	l.written += int64(size)
	l.places = append(l.places[:entry.Index-l.first], place{s, uint32(s.end), uint32(size), l.written})
	s.end += int64(size)
	s.highest = max(s.highest, entry.Index)
}

func (l *Log) next() uint64 { return l.first + uint64(len(l.places)) }

// Bounds returns the first and last index, or zeros if the log is empty.
func (l *Log) Bounds() (first, last uint64) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if len(l.places) == 0 {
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
	p := l.places[index-l.first]
	data := make([]byte, p.size)
	_, err := p.segment.file.ReadAt(data, int64(p.offset))
	found, _, size := p.segment.parseRecord(data)
	if err == nil && size == 0 {
		err = fmt.Errorf("bad record at byte %d", p.offset)
	}
	if err != nil {
		return &fsutil.DamageError{Path: p.segment.file.Name(), Cause: err}
	}
	*entry = found
	return nil
}

// DropFrom forgets the entries from index on. That is durable with the next Append.
func (l *Log) DropFrom(index uint64) {
	_ = l.AwaitSync(math.MaxUint64) // the next Stage reports a failure
	l.mu.Lock()
	defer l.mu.Unlock()
	if index < l.next() {
		l.places, l.cache, l.cached = l.places[:max(index, l.first)-l.first], nil, 0
	}
}

// Trim deletes the oldest files that hold nothing after index.
func (l *Log) Trim(index uint64) error {
	for {
		l.mu.Lock()
		oldest := l.segments[0]
		if len(l.segments) == 1 || oldest.highest > index {
			l.mu.Unlock()
			return nil
		}
		l.segments = l.segments[1:]
		for len(l.places) > 0 && l.places[0].segment == oldest {
			l.first, l.places = l.first+1, l.places[1:]
		}
		l.mu.Unlock()
		// One at a time, so that a crash leaves no hole in the numbers.
		err := errors.Join(oldest.file.Close(), os.Remove(oldest.file.Name()), failpoint.Hit("log/trimming"), fsutil.SyncDir(l.dir))
		if err != nil {
			return fmt.Errorf("cannot trim %s: %w", l.dir, err)
		}
	}
}

// BytesAfter returns the size of the entries after index.
func (l *Log) BytesAfter(index uint64) int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	switch {
	case len(l.places) == 0 || index >= l.next():
		return 0
	case index < l.first:
		return l.written - l.places[0].written + int64(l.places[0].size)
	}
	return l.places[len(l.places)-1].written - l.places[index-l.first].written
}

// Close releases the files.
func (l *Log) Close() (err error) {
	err = l.AwaitSync(math.MaxUint64)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		err = errors.Join(err, s.file.Close())
	}
	return err
}
