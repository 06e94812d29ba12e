// Package codec reads and writes the varints, counted strings and checksums that
// kvd's own formats are made of. To write, append to a slice. To read, use a
// Reader, and check its Err once at the end.
package codec

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// ErrMalformed reports input that is cut short or has an impossible length.
var ErrMalformed = errors.New("malformed encoding")

// Castagnoli is the table of every checksum that kvd stores.
var Castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ChecksumSize is the number of bytes that Seal appends.
const ChecksumSize = 4

// Seal appends the checksum of buf[from:].
func Seal(buf []byte, from int) []byte {
	return binary.BigEndian.AppendUint32(buf, crc32.Checksum(buf[from:], Castagnoli))
}

// Unseal strips the checksum that Seal appended and reports whether it holds.
func Unseal(sealed []byte) ([]byte, bool) {
	n := len(sealed) - ChecksumSize
	if n < 0 {
		return nil, false
	}
	body := sealed[:n]
	stored := binary.BigEndian.Uint32(sealed[n:])
	return body, crc32.Checksum(body, Castagnoli) == stored
}

// AppendBytes appends the length of text, and then text.
func AppendBytes[T ~string | ~[]byte](buf []byte, text T) []byte {
	buf = binary.AppendUvarint(buf, uint64(len(text)))
	return append(buf, text...)
}

// AppendUints appends unsigned varints.
func AppendUints(buf []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		buf = binary.AppendUvarint(buf, n)
	}
	return buf
}

// AppendBool appends one byte.
func AppendBool(buf []byte, flag bool) []byte {
	if flag {
		return append(buf, 1)
	}
	return append(buf, 0)
}

// Reader consumes a byte slice. After the first failure every read returns
// zero, so callers check Err once.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader reads from data, which the results of Bytes and Rest alias.
func NewReader(data []byte) Reader { return Reader{rest: data} }

// Fail marks the input as malformed.
func (r *Reader) Fail() {
	r.rest = nil
	r.failed = true
}

// Err is ErrMalformed if any read failed.
func (r *Reader) Err() error {
	if r.failed {
		return ErrMalformed
	}
	return nil
}

// Rest returns the unread input without consuming it.
func (r *Reader) Rest() []byte { return r.rest }

// Uint reads an unsigned varint.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Int reads a signed varint, in the zigzag encoding of binary.AppendVarint.
func (r *Reader) Int() int64 {
	v := r.Uint()
	return int64(v>>1) ^ -int64(v&1)
}

// Byte reads one byte.
func (r *Reader) Byte() byte {
	if len(r.rest) == 0 {
		r.Fail()
		return 0
	}
	b := r.rest[0]
	r.rest = r.rest[1:]
	return b
}

// Bool reads what AppendBool wrote.
func (r *Reader) Bool() bool { return r.Byte() != 0 }

// Count reads the length of a list whose items take at least a byte each. It
// fails if fewer bytes than that are left, so bad input cannot cause a huge
// allocation or loop.
func (r *Reader) Count() int {
	n := r.Uint()
	if n > uint64(len(r.rest)) {
		r.Fail()
		return 0
	}
	return int(n)
}

// Bytes reads what AppendBytes wrote, without copying.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Text reads what AppendBytes wrote, as a copy.
func (r *Reader) Text() string { return string(r.Bytes()) }
