package wal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"sort"

	"github.com/hashicorp/raft"

	"kvd/internal/fsutil"
)

// A Survey is what can be read of a log that may be damaged. Unlike Open, it
// changes nothing, and goes on past damage to find the records behind it.
type Survey struct {
	// Damage has the first fault of each file. It is empty if Open would succeed.
	Damage []*fsutil.DamageError
	// Torn is set if the last append is incomplete. A crash explains that, and so would damage.
	Torn bool
	// EndUnknown is set if entries after the last readable one may have been lost.
	EndUnknown bool

	entries []surveyed // by ascending index, without those that were replaced
	files   []*os.File
}

// surveyed is one intact record.
type surveyed struct {
	index, term uint64
	location
	// cut is set if lost records came before this one, and may have replaced
	// the entries that now seem to precede it.
	cut bool
}

// Inspect surveys the log in dir. Damage is no error, but a newer format is.
func Inspect(dir string) (*Survey, error) {
	numbers, err := segmentNumbers(dir)
	if err != nil {
		return nil, err
	}
	v := &Survey{}
	if len(numbers) == 0 {
		v.noteLoss(dir, "it holds no log")
	}
	var previous *segment
	for i, number := range numbers {
		if i > 0 && number != numbers[i-1]+1 {
			v.noteLoss(segmentPath(dir, numbers[i-1]+1), "it is missing")
			previous = nil
		}
		isNewest := i == len(numbers)-1
		previous, err = v.addSegment(dir, number, previous, isNewest)
		if err != nil {
			return nil, errors.Join(err, v.Close())
		}
	}
	return v, nil
}

// addSegment surveys one file. previous is the segment before it, if that is known.
func (v *Survey) addSegment(
	dir string, number uint64, previous *segment, isNewest bool,
) (*segment, error) {
	path := segmentPath(dir, number)
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	v.files = append(v.files, file)
	data, err := v.readAll(file)
	if err != nil {
		return nil, err
	}
	s, err := v.readHeader(path, number, data, previous)
	if err != nil || s == nil {
		return nil, err
	}
	s.file = file
	hasHeader := s.size > 0
	v.addRecords(s, data, isNewest)
	if int64(len(data)) < s.size {
		v.noteLoss(path, fmt.Sprintf("truncated to %d of %d bytes", len(data), s.size))
	}
	if !hasHeader && isNewest {
		v.EndUnknown = true // without its size, nothing shows whether a later file is missing
	}
	if hasSuccessor := hasHeader && int64(len(data)) > s.size; isNewest && hasSuccessor {
		v.noteLoss(segmentPath(dir, number+1), "it is missing")
	}
	return s, nil
}

// readAll returns the content of a file. A block that the disk cannot read is
// filled with bytes that are neither a record nor unused space.
func (v *Survey) readAll(file *os.File) ([]byte, error) {
	const blockSize = 4096
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	data := make([]byte, info.Size())
	for offset := 0; offset < len(data); {
		n, err := file.ReadAt(data[offset:], int64(offset))
		offset += n
		if err == nil || errors.Is(err, io.EOF) {
			break
		}
		v.noteDamage(file.Name(), fmt.Sprintf("at byte %d: %v", offset, err))
		offset += copy(data[offset:], bytes.Repeat([]byte{0xff}, blockSize))
	}
	return data, nil
}

// readHeader returns the segment that data holds, or nil if nothing of it can be
// read. Without a good header, the salt comes from the first record, and the size is 0.
func (v *Survey) readHeader(
	path string, number uint64, data []byte, previous *segment,
) (*segment, error) {
	s, err := parseHeader(path, number, data)
	if err == nil {
		if previous != nil && previous.end != s.previousEnd {
			v.noteLoss(previous.file.Name(), "its last records are bad")
		}
		return s, nil
	}
	damage, isDamage := errors.AsType[*fsutil.DamageError](err)
	if !isDamage {
		return nil, err
	}
	v.noteLoss(path, damage.Cause)
	if len(data) < headerSize+recordOverhead {
		return nil, nil
	}
	salt := bytes.Clone(data[headerSize : headerSize+saltSize])
	s = &segment{number: number, salt: salt, end: int64(headerSize)}
	if _, size := s.parseRecord(data[headerSize:]); size == 0 {
		return nil, nil
	}
	return s, nil
}

// addRecords finds the intact records of a segment. After a bad one it looks
// for the next by the salt.
func (v *Survey) addRecords(s *segment, data []byte, isNewest bool) {
	for {
		entry, size := s.parseRecord(data[s.end:])
		if size > 0 {
			v.addEntry(s, entry, size)
			continue
		}
		tail := data[s.end:]
		torn, explained := s.tornBytes(tail)
		switch {
		case !explained:
			v.noteLoss(s.file.Name(), fmt.Sprintf("bad record at byte %d", s.end))
		case torn == 0 || (!isNewest && !bytes.Contains(tail, s.salt)):
			return // the next segment's header tells whether records are missing here
		case isNewest:
			v.Torn = true
			v.EndUnknown = true
		default:
			v.noteLoss(s.file.Name(), "its last records are bad")
		}
		next := bytes.Index(tail[1:], s.salt)
		if next < 0 {
			return
		}
		s.end += int64(1 + next)
	}
}

// addEntry takes note of the record at the end of s, and moves that end past it.
func (v *Survey) addEntry(s *segment, entry raft.Log, size int) {
	v.entries = v.entries[:v.search(entry.Index)]
	// Neighbours of one term come from one leader, so nothing can have replaced just the first.
	sameLeader := len(v.entries) > 0 && v.entries[len(v.entries)-1].term == entry.Term
	v.entries = append(v.entries, surveyed{
		index:    entry.Index,
		term:     entry.Term,
		location: location{segment: s, offset: uint32(s.end), size: uint32(size)},
		cut:      v.EndUnknown && !sameLeader,
	})
	v.EndUnknown = false
	s.end += int64(size)
}

// noteLoss records damage that may have cost records after the last one found so far.
func (v *Survey) noteLoss(path string, cause any) {
	v.noteDamage(path, cause)
	v.EndUnknown = true
}

func (v *Survey) noteDamage(path string, cause any) {
	for _, known := range v.Damage {
		if known.Path == path {
			return
		}
	}
	v.Damage = append(v.Damage, &fsutil.DamageError{Path: path, Cause: cause})
}

// search returns the position of the first entry at or after index.
func (v *Survey) search(index uint64) int {
	return sort.Search(len(v.entries), func(i int) bool { return v.entries[i].index >= index })
}

// Last returns the highest index that has an intact record, or 0.
func (v *Survey) Last() uint64 {
	if len(v.entries) == 0 {
		return 0
	}
	return v.entries[len(v.entries)-1].index
}

// Reach returns the index up to which the log continues unbroken after index.
// That is index itself if the log lacks the next entry.
func (v *Survey) Reach(index uint64) uint64 {
	for i, e := range v.entries[v.search(index+1):] {
		if e.index != index+1 || (e.cut && i > 0) {
			break
		}
		index++
	}
	return index
}

// Get reads one entry, or fails with raft.ErrLogNotFound.
func (v *Survey) Get(index uint64) (raft.Log, error) {
	i := v.search(index)
	if i == len(v.entries) || v.entries[i].index != index {
		return raft.Log{}, raft.ErrLogNotFound
	}
	return v.entries[i].read()
}

// Close closes all the files whatever fails.
func (v *Survey) Close() error {
	var err error
	for _, file := range v.files {
		err = errors.Join(err, file.Close())
	}
	return err
}
