package wal

import (
	"fmt"
	"math"
	"slices"

	"github.com/hashicorp/raft"
)

// A stagedAppend is an append whose entries can be read, and may not be durable yet.
type stagedAppend struct {
	first uint64        // the index of its first entry
	done  chan struct{} // closed when its write and sync have ended
	err   error         // valid after that
}

// Append makes consecutive entries durable. After an error the log must not be used.
func (l *Log) Append(entries []*raft.Log) error {
	sync, err := l.Stage(entries)
	if err != nil {
		return err
	}
	return sync()
}

// Stage is Append in two steps. The entries can be read as soon as it returns,
// and are durable once sync has succeeded. The caller must call sync exactly
// once, on any goroutine, because the next Stage, DropFrom or Close waits for it.
// So at most one append is ever unsynced, which Open relies on.
func (l *Log) Stage(entries []*raft.Log) (sync func() error, err error) {
	err = l.awaitLastSync()
	if err != nil || len(entries) == 0 {
		return func() error { return nil }, err
	}
	size := int64(0)
	for _, e := range entries {
		size += int64(recordSize(e))
	}
	s, err := l.segmentWithRoom(size)
	if err != nil {
		return nil, err
	}
	records := l.encode(s, entries, size)
	offset := s.end

	// AwaitSync must know of the append before anyone can read its entries.
	staged := &stagedAppend{first: entries[0].Index, done: make(chan struct{})}
	l.lastAppend.Store(staged)
	l.addEntries(s, entries)

	return func() error {
		defer close(staged.done)
		err := l.opts.Write(func() error { return s.writeAndSync(records, offset) })
		if err != nil {
			staged.err = fmt.Errorf("cannot write %s: %w", s.file.Name(), err)
		}
		return staged.err
	}, nil
}

// encode returns the records of one append to s, which are valid until the next.
func (l *Log) encode(s *segment, entries []*raft.Log, size int64) []byte {
	buf := slices.Grow(l.buf[:0], int(size))
	buf = s.appendRecord(buf, entries[0], startsAppend)
	for _, e := range entries[1:] {
		buf = s.appendRecord(buf, e, 0)
	}
	if size <= cacheBytes/4 {
		l.buf = buf // a larger one is too rare to be worth its memory
	}
	return buf
}

// AwaitSync returns once the entries up to index are durable, or with the
// error that kept them from it.
func (l *Log) AwaitSync(index uint64) error {
	staged := l.lastAppend.Load()
	if staged == nil || index < staged.first {
		return nil
	}
	<-staged.done
	return staged.err
}

func (l *Log) awaitLastSync() error { return l.AwaitSync(math.MaxUint64) }

// addEntries makes the entries of an append to s readable. They all stay in
// the cache, however large they are, because they are not in the file yet.
func (l *Log) addEntries(s *segment, entries []*raft.Log) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if entries[0].Index != l.next() {
		l.clearCache()
	}
	for _, e := range entries {
		l.addRecord(s, e.Index, recordSize(e))
		// On a leader, e is part of one of raft's futures, which a pointer would keep in memory.
		cached := &raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data}
		l.cache = append(l.cache, cached)
		l.cachedBytes += len(e.Data) + cacheOverhead
	}
	for l.cachedBytes > cacheBytes && len(l.cache) > len(entries) {
		l.cachedBytes -= len(l.cache[0].Data) + cacheOverhead
		l.cache[0] = nil
		l.cache = l.cache[1:]
	}
}

func (l *Log) clearCache() {
	l.cache = nil
	l.cachedBytes = 0
}

// segmentWithRoom returns the newest segment, after starting a new one if there
// was no room for size more bytes. An append never spans two segments.
func (l *Log) segmentWithRoom(size int64) (*segment, error) {
	l.mu.RLock()
	last := l.segments[len(l.segments)-1]
	l.mu.RUnlock()
	if last.end+size <= last.size {
		return last, nil
	}

	fileSize := max(l.opts.SegmentBytes, int64(headerSize)+size)
	var s *segment
	err := l.opts.Write(func() (err error) {
		s, err = createSegment(l.dir, last.number+1, fileSize, last.end)
		if err != nil {
			return err
		}
		return last.markSuccessor()
	})
	if err != nil {
		return nil, fmt.Errorf("cannot write in %s: %w", l.dir, err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments = append(l.segments, s)
	return s, nil
}
