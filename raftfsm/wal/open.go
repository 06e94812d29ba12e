package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/hashicorp/raft"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
)

// Create starts an empty log in dir, in place of any that is there.
func Create(dir string, opts Options) error {
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err != nil {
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
		if err := l.load(number, i == len(numbers)-1); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	return l, nil
}

func listSegments(dir string) (numbers []uint64, err error) {
	files, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	for _, f := range files {
		if number, err := strconv.ParseUint(strings.TrimSuffix(f.Name(), suffix), 10, 64); err == nil {
			if n := len(numbers); n > 0 && number != numbers[n-1]+1 {
				return nil, &fsutil.DamageError{Path: segmentPath(dir, numbers[n-1]+1), Cause: "it is missing"}
			}
			numbers = append(numbers, number)
		}
	}
	if len(numbers) == 0 {
		return nil, &fsutil.DamageError{Path: dir, Cause: "it holds no log"}
	}
	return numbers, nil
}

func (l *Log) load(number uint64, isLast bool) error {
	s, previousEnd, torn, err := loadSegment(l.dir, number, l.note)
	if err != nil {
		return err
	}
	l.segments = append(l.segments, s)
	if n := len(l.segments); n > 1 && l.segments[n-2].end != previousEnd {
		return &fsutil.DamageError{Path: l.segments[n-2].file.Name(), Cause: "its last records are bad"}
	}
	switch {
	case isLast && s.followed:
		return &fsutil.DamageError{Path: segmentPath(l.dir, number+1), Cause: "it is missing"}
	case !isLast:
		return s.markFollowed()
	}
	// Sync even a whole tail: a killed process may have written it and no more.
	if _, err := s.file.WriteAt(make([]byte, torn), s.end); err != nil {
		return err
	}
	return syncData(s.file)
}

// loadSegment visits the records of a segment. It also returns where the header
// says that the previous segment ends, and how many bytes a crash left torn
// behind the last record.
func loadSegment(dir string, number uint64, visit func(*segment, *raft.Log, int)) (s *segment, previousEnd int64, torn int, err error) {
	path := segmentPath(dir, number)
	damage := func(cause string) error { return &fsutil.DamageError{Path: path, Cause: cause} }
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, 0, 0, err
	}
	if len(data) < headerSize || !bytes.HasPrefix(data, []byte(magic)) {
		return nil, 0, 0, damage("no log header")
	}
	if err := fsutil.CheckVersion(path, int(data[len(magic)]), formatVersion); err != nil {
		return nil, 0, 0, err
	}
	header, ok := codec.Unseal(data[:headerSize])
	if !ok {
		return nil, 0, 0, damage("bad checksum in the header")
	}
	fields := header[len(magic)+1:]
	s = &segment{
		number: number, salt: bytes.Clone(fields[:saltSize]),
		size: int64(binary.BigEndian.Uint64(fields[saltSize:])), end: int64(headerSize),
	}
	s.followed = int64(len(data)) > s.size
	if int64(len(data)) < s.size {
		return nil, 0, 0, damage(fmt.Sprintf("truncated to %d of %d bytes", len(data), s.size))
	}
	for {
		entry, _, size := s.parseRecord(data[s.end:])
		if size == 0 {
			break
		}
		visit(s, &entry, size)
	}
	tail := data[s.end:]
	if s.hasLaterAppend(tail) {
		return nil, 0, 0, damage(fmt.Sprintf("bad record at byte %d", s.end))
	}
	if bytes.Count(tail, []byte{0}) != len(tail) {
		torn = len(bytes.TrimRight(tail, "\x00"))
	}
	s.file, err = os.OpenFile(path, os.O_RDWR, 0)
	return s, int64(binary.BigEndian.Uint64(fields[saltSize+8:])), torn, err
}

// hasLaterAppend tells damage from a torn write: a crash can tear only the last
// append. The later one need not be whole, as it too may be damaged or torn.
func (s *segment) hasLaterAppend(tail []byte) bool {
	return len(tail) > 0 && bytes.Contains(tail[1:], append(bytes.Clone(s.salt), startsAppend))
}
