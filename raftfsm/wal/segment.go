package wal

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
)

// A segment is a header, records, and zeros up to its full size. It has that
// size from its creation, so a shorter file has been truncated. It grows by one
// byte once the next segment exists, so the loss of the newest shows too.
//
//	header  magic, version(1), salt(8), size(8), end of the previous segment(8), checksum(4)
//	record  salt(8), flags(1), type(1), index(8), term(8), length(4), data, checksum(4)
//
// The salt is random, so no stored value can pass for a record.
const (
	magic         = "kvd-log"
	formatVersion = 1
	saltSize      = 8
	headerSize    = len(magic) + 1 + saltSize + 8 + 8 + codec.ChecksumSize
	recordHead    = saltSize + 1 + 1 + 8 + 8 + 4
	recordExtra   = recordHead + codec.ChecksumSize

	// startsAppend flags a record that was written after all before it were synced.
	startsAppend = 1

	suffix = ".log"
)

type segment struct {
	number  uint64
	file    *os.File
	salt    []byte
	size    int64
	end     int64  // of its records
	highest uint64 // index ever written to it
	// followed tells that the file was found with the mark of having a successor.
	followed bool
}

func segmentPath(dir string, number uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%016d%s", number, suffix))
}

func createSegment(dir string, number uint64, size, previousEnd int64) (*segment, error) {
	s := &segment{number: number, salt: make([]byte, saltSize), size: size, end: int64(headerSize)}
	_, _ = rand.Read(s.salt) // never fails
	header := append(append([]byte(magic), formatVersion), s.salt...)
	header = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(header, uint64(size)), uint64(previousEnd))
	path := segmentPath(dir, number)
	err := fsutil.WriteAtomic(path, func(w io.Writer) error {
		_, err := w.Write(codec.Seal(header, 0))
		return errors.Join(err, w.(*os.File).Truncate(size))
	})
	if err != nil {
		return nil, err
	}
	s.file, err = os.OpenFile(path, os.O_RDWR, 0)
	return s, err
}

// markFollowed needs no sync: a mark that a power cut takes away is made again by Open.
func (s *segment) markFollowed() error { return s.file.Truncate(s.size + 1) }

func (s *segment) appendRecord(buf []byte, entry *raft.Log, flags byte) []byte {
	start := len(buf)
	buf = append(append(buf, s.salt...), flags, byte(entry.Type))
	buf = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(buf, entry.Index), entry.Term)
	buf = binary.BigEndian.AppendUint32(buf, uint32(len(entry.Data)))
	return codec.Seal(append(buf, entry.Data...), start)
}

// parseRecord reads the record at the start of data. Its size is 0 if there is no whole one.
func (s *segment) parseRecord(data []byte) (entry raft.Log, flags byte, size int) {
	if len(data) < recordExtra || !bytes.HasPrefix(data, s.salt) {
		return entry, 0, 0
	}
	fields := data[saltSize:]
	end := int64(recordHead) + int64(binary.BigEndian.Uint32(fields[18:]))
	if end+codec.ChecksumSize > int64(len(data)) ||
		crc32.Checksum(data[:end], codec.Castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return entry, 0, 0
	}
	return raft.Log{
		Type: raft.LogType(fields[1]), Index: binary.BigEndian.Uint64(fields[2:]),
		Term: binary.BigEndian.Uint64(fields[10:]), Data: data[recordHead:end:end],
	}, fields[0], int(end) + codec.ChecksumSize
}
