// Package obdump is obigstore's dump format: the chunks that dump and load
// requests carry, and the file of chunks that ob_dump writes.
package obdump

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"kvd/internal/kverr"
	"kvd/internal/limits"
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
	chunk = appendString(appendString(appendString(chunk, r.Table), r.Key), r.Column)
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
	for in := (input{rest: chunk[headerSize:]}); len(in.rest) > 0; {
		r := Record{Table: in.string(), Key: in.string(), Column: in.string()}
		stamp := in.take(8)
		r.Value = in.string()
		if in.short {
			return nil, ErrTruncated
		}
		if err := kverr.CheckSize("the number of cells in a chunk", len(records)+1, maxRecords); err != nil {
			return nil, err
		}
		r.Timestamp = int64(^binary.LittleEndian.Uint64(stamp))
		records = append(records, r)
	}
	return records, nil
}

// WriteChunk adds a chunk to a dump file.
func WriteChunk(w io.Writer, chunk []byte) error {
	if _, err := w.Write(binary.LittleEndian.AppendUint32(nil, uint32(len(chunk)))); err != nil {
		return err
	}
	_, err := w.Write(chunk)
	return err
}

// ReadChunk returns the next chunk of a dump file, or io.EOF at its end.
func ReadChunk(r io.Reader) ([]byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, ErrTruncated
	} else if err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint32(header[:])
	if err := kverr.CheckSize("a dump chunk", int(size), limits.Frame); err != nil {
		return nil, err
	}
	var chunk bytes.Buffer
	if n, err := io.CopyN(&chunk, r, int64(size)); errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%w: a chunk has %d of its %d bytes", ErrTruncated, n, size)
	} else if err != nil {
		return nil, err
	}
	return chunk.Bytes(), nil
}

func appendString(dst, s []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

// input is consumed from the front. Reading past its end sets short.
type input struct {
	rest  []byte
	short bool
}

func (in *input) take(n uint64) []byte {
	if n > uint64(len(in.rest)) {
		in.rest, in.short = nil, true
		return nil
	}
	data := in.rest[:n:n]
	in.rest = in.rest[n:]
	return data
}

func (in *input) uvarint() uint64 {
	v, n := binary.Uvarint(in.rest)
	if n <= 0 {
		in.rest, in.short = nil, true
		return 0
	}
	in.rest = in.rest[n:]
	return v
}

func (in *input) string() []byte { return in.take(in.uvarint()) }
