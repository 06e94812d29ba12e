package obdump

import (
	"encoding/binary"
	"errors"
)

// ErrCursor means that the bytes are not a cursor that a dump returned.
var ErrCursor = errors.New("malformed dump cursor")

// maxCursorTables keeps a cursor of empty names from decoding to many times its size.
const maxCursorTables = 1 << 20

// moreMark ends a cursor that has More set.
const moreMark = "+"

// Cursor names the next cell of a dump, so that the server keeps no state.
type Cursor struct {
	Tables      [][]byte // still to do, the current one first
	Key, Column []byte
	// More says that the dump also covers the tables whose names follow the last of
	// Tables. It is encoded only if it is set, since the first release does not know it.
	More bool
}

// Encode returns the form that clients hand back.
func (c Cursor) Encode() []byte {
	dst := binary.AppendUvarint(nil, uint64(len(c.Tables)))
	for _, table := range c.Tables {
		dst = appendString(dst, table)
	}
	dst = appendString(dst, c.Key)
	dst = appendString(dst, c.Column)
	if c.More {
		dst = append(dst, moreMark...)
	}
	return dst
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
	c.More = string(in.rest) == moreMark
	if in.short || (len(in.rest) > 0 && !c.More) {
		return Cursor{}, ErrCursor
	}
	return c, nil
}
