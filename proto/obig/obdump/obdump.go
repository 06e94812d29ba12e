// Package obdump is obigstore's dump format: the chunks that dump and load
// requests carry, and the file of chunks that ob_dump writes.
//
// The package is a part of the kvd server and no supported API.
package obdump

import (
	"encoding/binary"
	"errors"

	"kvd/internal/kverr"
)

// ChunkSize is the size that, once exceeded, closes a chunk.
const ChunkSize = 65536

const (
	headerSize = 4 // a chunk's format id, and in a file its length
	// maxRecords keeps tiny records from decoding to many times their size. A
	// chunk that is closed at ChunkSize has far fewer.
	maxRecords = 1 << 18
)

var (
	// ErrFormat means that a chunk does not begin with the known format id.
	ErrFormat = errors.New("unknown dump format")
	// ErrTruncated means that a chunk ends within a record, or a file within a chunk.
	ErrTruncated = errors.New("dump is cut short")
)

// Record is one cell.
type Record struct {
	Table, Key, Column, Value []byte
	Timestamp                 int64 // microseconds
}

// NewChunk returns a chunk without records.
func NewChunk() []byte { return make([]byte, headerSize) }

// AppendRecord adds r to a chunk.
func AppendRecord(chunk []byte, r Record) []byte {
	chunk = appendString(chunk, r.Table)
	chunk = appendString(chunk, r.Key)
	chunk = appendString(chunk, r.Column)
	// The format stores the complement of the timestamp.
	chunk = binary.LittleEndian.AppendUint64(chunk, ^uint64(r.Timestamp))
	return appendString(chunk, r.Value)
}

// Records returns all the records of a chunk, or none and an error. They point
// into the chunk.
func Records(chunk []byte) ([]Record, error) {
	if len(chunk) < headerSize || binary.LittleEndian.Uint32(chunk) != 0 {
		return nil, ErrFormat
	}
	var records []Record
	in := input{rest: chunk[headerSize:]}
	for len(in.rest) > 0 {
		var r Record
		r.Table = in.string()
		r.Key = in.string()
		r.Column = in.string()
		stamp := in.take(8)
		r.Value = in.string()
		if in.short {
			return nil, ErrTruncated
		}
		err := kverr.CheckSize("the number of cells in a chunk", len(records)+1, maxRecords)
		if err != nil {
			return nil, err
		}
		r.Timestamp = int64(^binary.LittleEndian.Uint64(stamp))
		records = append(records, r)
	}
	return records, nil
}
