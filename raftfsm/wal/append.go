package wal

import (
	"fmt"
	"math"
	"slices"

	"github.com/hashicorp/raft"
)

// Append makes consecutive entries durable. After an error the log must not be used.
func (l *Log) Append(entries []*raft.Log) error {
	sync, err := l.Stage(entries)
	if err != nil {
		return err
	}
	return sync()
}

// Stage is Append in two steps: the entries can be read at once, and are durable
// when sync has succeeded. Call it once, on any goroutine; further changes wait for it.
func (l *Log) Stage(entries []*raft.Log) (sync func() error, err error) {
	if err := l.AwaitSync(math.MaxUint64); err != nil || len(entries) == 0 {
		return func() error { return nil }, err
	}
	size := int64(0)
	for _, e := range entries {
		size += int64(recordExtra + len(e.Data))
	}
	s, err := l.roomFor(size)
	if err != nil {
		return nil, err
	}
	buf, flags := slices.Grow(l.buf[:0], int(size)), byte(startsAppend)
	for _, e := range entries {
		buf, flags = s.appendRecord(buf, e, flags), 0
	}
	if size <= cacheBytes/4 {
		l.buf = buf
	}
	offset, staged := s.end, &staging{first: entries[0].Index, done: make(chan struct{})}
	l.staged.Store(staged)
	l.remember(s, entries)
	return func() error {
		defer close(staged.done)
		err := l.opts.Write(func() error {
			if _, err := s.file.WriteAt(buf, offset); err != nil {
				return err
			}
			return syncData(s.file)
		})
		if err != nil {
			staged.err = fmt.Errorf("cannot write %s: %w", s.file.Name(), err)
		}
		return staged.err
	}, nil
}

// A staging is the newest append.
type staging struct {
	first uint64
	done  chan struct{}
	err   error
}

// AwaitSync returns once the entries up to index are durable, or cannot be made so.
func (l *Log) AwaitSync(index uint64) error {
	staged := l.staged.Load()
	if staged == nil || index < staged.first {
		return nil
	}
	<-staged.done
	return staged.err
}

// remember always keeps the newest append in the cache, as it may not be in the file yet.
func (l *Log) remember(s *segment, entries []*raft.Log) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if entries[0].Index != l.next() {
		l.cache, l.cached = nil, 0
	}
	for _, e := range entries {
		l.note(s, e, recordExtra+len(e.Data))
		// A copy, since the leader's entry is part of a future that holds more.
		l.cache = append(l.cache, &raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data})
		l.cached += len(e.Data) + cacheOverhead
	}
	for l.cached > cacheBytes && len(l.cache) > len(entries) {
		l.cached -= len(l.cache[0].Data) + cacheOverhead
		l.cache[0], l.cache = nil, l.cache[1:]
	}
}

func (l *Log) roomFor(size int64) (*segment, error) {
	l.mu.RLock()
	last := l.segments[len(l.segments)-1]
	l.mu.RUnlock()
	if last.end+size <= last.size {
		return last, nil
	}
	var s *segment
	err := l.opts.Write(func() (err error) {
		s, err = createSegment(l.dir, last.number+1, max(l.opts.SegmentBytes, int64(headerSize)+size), last.end)
		if err != nil {
			return err
		}
		return last.markFollowed()
	})
	if err != nil {
		return nil, fmt.Errorf("cannot write in %s: %w", l.dir, err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments = append(l.segments, s)
	return s, nil
}
