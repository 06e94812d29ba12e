package wal

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"kvd/internal/fsutil"
)

// Create starts an empty log in dir, in place of any that is there.
func Create(dir string, opts Options) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	s, err := createSegment(dir, 1, opts.SegmentBytes, 0)
	if err != nil {
		return err
	}
	return s.file.Close()
}

// Open reads the log in dir, and clears what a crash left of an unfinished append.
func Open(dir string, opts Options) (*Log, error) {
	numbers, err := listSegments(dir)
	if err != nil {
		return nil, err
	}
	l := &Log{dir: dir, opts: opts}
	for i, number := range numbers {
		isNewest := i == len(numbers)-1
		if err := l.loadSegment(number, isNewest); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	return l, nil
}

// listSegments is segmentNumbers, but fails unless there is at least one
// segment, and they are consecutive.
func listSegments(dir string) ([]uint64, error) {
	numbers, err := segmentNumbers(dir)
	if err != nil {
		return nil, err
	}
	if len(numbers) == 0 {
		return nil, damaged(dir, "it holds no log")
	}
	for i, number := range numbers {
		if want := numbers[0] + uint64(i); number != want {
			return nil, damaged(segmentPath(dir, want), "it is missing")
		}
	}
	return numbers, nil
}

// segmentNumbers returns the numbers of the segments in dir, in ascending order.
func segmentNumbers(dir string) ([]uint64, error) {
	files, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	var numbers []uint64
	for _, f := range files {
		number, err := strconv.ParseUint(strings.TrimSuffix(f.Name(), suffix), 10, 64)
		if err == nil {
			numbers = append(numbers, number)
		}
	}
	return numbers, nil
}

// loadSegment adds the next segment and its records to the log.
func (l *Log) loadSegment(number uint64, isNewest bool) error {
	path := segmentPath(l.dir, number)
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	s, err := parseHeader(path, number, data)
	if err != nil {
		return err
	}
	if int64(len(data)) < s.size {
		return damaged(path, fmt.Sprintf("truncated to %d of %d bytes", len(data), s.size))
	}
	for {
		entry, size := s.parseRecord(data[s.end:])
		if size == 0 {
			break
		}
		l.addRecord(s, entry.Index, size)
	}
	torn, ok := s.tornBytes(data[s.end:])
	if !ok {
		return damaged(path, fmt.Sprintf("bad record at byte %d", s.end))
	}

	s.file, err = os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	l.segments = append(l.segments, s)
	if n := len(l.segments); n > 1 {
		previous := l.segments[n-2]
		if previous.end != s.previousEnd {
			return damaged(previous.file.Name(), "its last records are bad")
		}
	}
	if !isNewest {
		return s.markSuccessor()
	}
	if hasSuccessor := int64(len(data)) > s.size; hasSuccessor {
		return damaged(segmentPath(l.dir, number+1), "it is missing")
	}
	// The first release reserved no room. Without any, the node can still start and be read.
	_ = fsutil.Reserve(s.file, s.size)
	// The sync is needed even if nothing is torn. A process that was killed may
	// have written its last append whole, and not synced it.
	return s.writeAndSync(make([]byte, torn), s.end)
}

// tornBytes examines tail, which is all that follows the segment's last good
// record. It returns how many bytes of it a crash left there, or false if a
// crash cannot explain them.
//
// An append starts only after the one before it is synced, so a crash can tear
// only the last append. That one was never acknowledged, and it is safe to lose.
// Its pages may have reached the disk in any order, so good records after a bad
// one prove nothing. What does is a record flagged startsAppend: it shows that
// the bad record had been synced, and has been damaged since. Its salt and flag
// are proof enough, as the rest of it may be torn or damaged too. The search
// skips the first byte, where the bad record may itself start an append.
//
// Torn bytes must be zeroed before the log is used. Otherwise a new append could
// end just where a record of the torn one begins, and bring that back to life.
//
// Damage within the very last append cannot be told from a torn write. In an
// older segment it can, by the end that the next segment's header records.
func (s *segment) tornBytes(tail []byte) (n int, ok bool) {
	laterAppend := append(bytes.Clone(s.salt), startsAppend)
	if len(tail) > 0 && bytes.Contains(tail[1:], laterAppend) {
		return 0, false
	}
	if bytes.Count(tail, []byte{0}) == len(tail) {
		return 0, true // the usual case, for which Count is much faster than TrimRight
	}
	return len(bytes.TrimRight(tail, "\x00")), true
}
