package table

import (
	"bytes"
	"slices"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
)

// A cell's store key is cellPrefix, then its keyspace, table and key as fields,
// then its column. In a field, a zero byte is written as 0 escapedZero, and the
// end as 0 terminator. The end sorts before anything that could continue the
// field, so fields sort as their contents do.
//
// A keyspace's store key is keyspacePrefix and its name.
const (
	cellPrefix     = 'c'
	keyspacePrefix = 'k'

	escapedZero = 0xff
	terminator  = 0x01
)

// appendEscaped appends a field without its end, which is a prefix of all the
// fields that start with text.
func appendEscaped[T ~string | ~[]byte](buf []byte, text T) []byte {
	for i := range len(text) {
		buf = append(buf, text[i])
		if text[i] == 0 {
			buf = append(buf, escapedZero)
		}
	}
	return buf
}

func appendField[T ~string | ~[]byte](buf []byte, text T) []byte {
	buf = appendEscaped(buf, text)
	return append(buf, 0, terminator)
}

// cutField splits off the first field, which aliases data unless it holds a zero byte.
func cutField(data []byte) (field, rest []byte) {
	end := bytes.Index(data, []byte{0, terminator})
	field = data[:end:end]
	if bytes.IndexByte(field, 0) >= 0 {
		field = bytes.ReplaceAll(field, []byte{0, escapedZero}, []byte{0})
	}
	return field, data[end+2:]
}

// Table names one table.
type Table struct{ Keyspace, Name string }

// appendPrefix appends what the keys of all the table's cells start with.
func (t Table) appendPrefix(buf []byte) []byte {
	buf = append(buf, cellPrefix)
	buf = appendField(buf, t.Keyspace)
	return appendField(buf, t.Name)
}

func (t Table) appendCellKey(buf, key, column []byte) []byte {
	buf = t.appendPrefix(buf)
	buf = appendField(buf, key)
	return append(buf, column...)
}

// newKeyBuffer returns an empty buffer with room for the store key of a cell
// whose key and column take size bytes.
func (t Table) newKeyBuffer(size int) []byte {
	const overhead = 1 + 3*2 // cellPrefix, and the ends of three fields
	return make([]byte, 0, len(t.Keyspace)+len(t.Name)+size+overhead)
}

// prefix returns what appendPrefix appends, with room for size more bytes.
func (t Table) prefix(size int) []byte { return t.appendPrefix(t.newKeyBuffer(size)) }

// CellKey returns the store key of a cell. Store keys sort as their cells do.
func (t Table) CellKey(key, column []byte) []byte {
	return t.appendCellKey(t.newKeyBuffer(len(key)+len(column)), key, column)
}

// Span is the cells whose store keys are at least Low and below High.
type Span struct{ Low, High []byte }

func prefixSpan(prefix []byte) Span { return Span{Low: prefix, High: store.PrefixEnd(prefix)} }

// Keys spans the keys with low <= key < high. A nil bound is open; an empty one is the empty key.
func (t Table) Keys(low, high []byte) Span {
	span := prefixSpan(t.prefix(0))
	if low != nil {
		span.Low = t.CellKey(low, nil)
	}
	if high != nil {
		span.High = t.CellKey(high, nil)
	}
	return span
}

// KeysWithPrefix spans the keys that start with or equal prefix.
func (t Table) KeysWithPrefix(prefix []byte) Span {
	return prefixSpan(appendEscaped(t.prefix(len(prefix)), prefix))
}

// Columns spans the columns of key with low <= column < high. A nil bound is open.
func (t Table) Columns(key, low, high []byte) Span {
	if high == nil {
		return Span{Low: t.CellKey(key, low), High: store.PrefixEnd(t.CellKey(key, nil))}
	}
	return Span{Low: t.CellKey(key, low), High: t.CellKey(key, high)}
}

// Cell spans one cell.
func (t Table) Cell(key, column []byte) Span {
	low := t.CellKey(key, column)
	return Span{Low: low, High: append(slices.Clip(low), 0)}
}

// CheckName refuses a keyspace or table name that is too long.
func CheckName(name string) error {
	return kverr.CheckSize("keyspace or table name size", len(name), limits.Name)
}
