package obdump

import (
	"encoding/binary"
	"errors"
)

// ErrCursor means that the bytes are not a cursor that a dump returned.
var ErrCursor = errors.New("malformed dump cursor")

// maxCursorTables keeps a cursor of empty names from decoding to many times its size.
const maxCursorTables = 1 << 20

// Cursor names the next cell of a dump, so that the server keeps no state.
type Cursor struct {
	Tables      [][]byte // still to do, the current one first
	Key, Column []byte
}

// Encode returns the form that clients hand back.
func (c Cursor) Encode() []byte {
	dst := binary.AppendUvarint(nil, uint64(len(c.Tables)))
	for _, table := range c.Tables {
		dst = appendString(dst, table)
	}
	dst = appendString(dst, c.Key)
	return appendString(dst, c.Column)
}

// ParseCursor is the inverse of Encode. The result points into data.
func ParseCursor(data []byte) (Cursor, error) {
	var c Cursor
	in := input{rest: data}
	count := in.uvarint()
	if count > maxCursorTables {
		return Cursor{}, ErrCursor
	}
	for ; count > 0 && !in.short; count-- {
		c.Tables = append(c.Tables, in.string())
	}
	c.Key = in.string()
	c.Column = in.string()
	if in.short || len(in.rest) > 0 {
		return Cursor{}, ErrCursor
	}
	return c, nil
}
