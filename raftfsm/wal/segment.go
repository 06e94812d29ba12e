package wal

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"

	"kvd/internal/codec"
	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
)

// A segment file is a header, records, and zeros up to its full size. Numbers
// are big-endian.
//
//	header  magic, version(1), salt(8), size(8), end of the previous segment(8), checksum(4)
//	record  salt(8), flags(1), type(1), index(8), term(8), length(4), data, checksum(4)
//
// The layout makes each kind of loss visible. A file has its full size from its
// creation, so a shorter one was truncated. It grows by one byte once the next
// segment exists, so the loss of the newest file shows in the one before it. The
// header says where the previous segment's records end, so the loss of the last
// of those shows too. The salt is random, so that no value which a client stores
// can pass for a record.
const (
	magic          = "kvd-log"
	formatVersion  = 1
	saltSize       = 8
	headerSize     = len(magic) + 1 + saltSize + 8 + 8 + codec.ChecksumSize
	recordHeadSize = saltSize + 1 + 1 + 8 + 8 + 4
	recordOverhead = recordHeadSize + codec.ChecksumSize

	// startsAppend flags the first record of an append. It was written only
	// after all the records before it had been synced.
	startsAppend = 1

	suffix = ".log"
)

// skipSync breaks a build on purpose, to show that the test of power cuts can fail.
var skipSync = failpoint.Tune("skip-log-sync", 0) != 0

type segment struct {
	number uint64
	file   *os.File

	// These are in the header.
	salt        []byte
	size        int64
	previousEnd int64

	end          int64  // the offset after its last record
	highestIndex uint64 // among all its records, including replaced ones
}

func segmentPath(dir string, number uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%016d%s", number, suffix))
}

// createSegment makes an empty segment, atomically and durably, and opens it.
// Its room is reserved, so no append to it fails because something else has filled the disk.
func createSegment(dir string, number uint64, size, previousEnd int64) (*segment, error) {
	s := &segment{
		number:      number,
		salt:        make([]byte, saltSize),
		size:        size,
		previousEnd: previousEnd,
		end:         int64(headerSize),
	}
	_, _ = rand.Read(s.salt) // never fails
	path := segmentPath(dir, number)
	err := fsutil.WriteAtomic(path, func(w io.Writer) error {
		if _, err := w.Write(s.encodeHeader()); err != nil {
			return err
		}
		return fsutil.Reserve(w.(*os.File), size)
	})
	if err != nil {
		return nil, err
	}
	s.file, err = os.OpenFile(path, os.O_RDWR, 0)
	return s, err
}

func (s *segment) encodeHeader() []byte {
	buf := append([]byte(magic), formatVersion)
	buf = append(buf, s.salt...)
	buf = binary.BigEndian.AppendUint64(buf, uint64(s.size))
	buf = binary.BigEndian.AppendUint64(buf, uint64(s.previousEnd))
	return codec.Seal(buf, 0)
}

// parseHeader returns the segment that data, the content of the file at path,
// describes. The segment has no open file and no records yet.
func parseHeader(path string, number uint64, data []byte) (*segment, error) {
	if len(data) < headerSize || !bytes.HasPrefix(data, []byte(magic)) {
		return nil, damaged(path, "no log header")
	}
	header, ok := codec.Unseal(data[:headerSize])
	if !hasDamagedVersion(data[:headerSize]) {
		if err := fsutil.CheckVersion(path, int(data[len(magic)]), formatVersion); err != nil {
			return nil, err
		}
	}
	if !ok {
		return nil, damaged(path, "bad checksum in the header")
	}
	fields := header[len(magic)+1:]
	return &segment{
		number:      number,
		salt:        bytes.Clone(fields[:saltSize]),
		size:        int64(binary.BigEndian.Uint64(fields[saltSize:])),
		previousEnd: int64(binary.BigEndian.Uint64(fields[saltSize+8:])),
		end:         int64(headerSize),
	}, nil
}

// hasDamagedVersion tells a header whose version alone is wrong from one of a newer format.
func hasDamagedVersion(header []byte) bool {
	mended := bytes.Clone(header)
	mended[len(magic)] = formatVersion
	_, ok := codec.Unseal(mended)
	return ok
}

func damaged(path, cause string) error { return &fsutil.DamageError{Path: path, Cause: cause} }

// markSuccessor adds the byte which says that the next segment exists. It needs
// no sync, because Open makes the mark again if a power cut has taken it away.
func (s *segment) markSuccessor() error { return s.file.Truncate(s.size + 1) }

func (s *segment) writeAndSync(data []byte, offset int64) error {
	if _, err := s.file.WriteAt(data, offset); err != nil {
		return err
	}
	if skipSync {
		return nil
	}
	return syncData(s.file)
}

func recordSize(entry *raft.Log) int { return recordOverhead + len(entry.Data) }

func (s *segment) appendRecord(buf []byte, entry *raft.Log, flags byte) []byte {
	start := len(buf)
	buf = append(buf, s.salt...)
	buf = append(buf, flags, byte(entry.Type))
	buf = binary.BigEndian.AppendUint64(buf, entry.Index)
	buf = binary.BigEndian.AppendUint64(buf, entry.Term)
	buf = binary.BigEndian.AppendUint32(buf, uint32(len(entry.Data)))
	buf = append(buf, entry.Data...)
	return codec.Seal(buf, start)
}

// parseRecord reads the record at the start of data, which the entry aliases.
// The size is 0 unless a whole, intact record is there.
func (s *segment) parseRecord(data []byte) (entry raft.Log, size int) {
	if len(data) < recordOverhead || !bytes.HasPrefix(data, s.salt) {
		return raft.Log{}, 0
	}
	const typeAt, indexAt, termAt, lengthAt = 1, 2, 10, 18 // offsets after the salt
	fields := data[saltSize:]
	end := recordOverhead + int64(binary.BigEndian.Uint32(fields[lengthAt:]))
	if end > int64(len(data)) {
		return raft.Log{}, 0
	}
	body, ok := codec.Unseal(data[:end])
	if !ok {
		return raft.Log{}, 0
	}
	return raft.Log{
		Type:  raft.LogType(fields[typeAt]),
		Index: binary.BigEndian.Uint64(fields[indexAt:]),
		Term:  binary.BigEndian.Uint64(fields[termAt:]),
		Data:  slices.Clip(body[recordHeadSize:]),
	}, int(end)
}
