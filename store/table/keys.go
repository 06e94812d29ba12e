// Package table is obigstore's data model on the store: keyspaces of tables,
// whose keys have columns. Each cell is one store key.
package table

import (
	"bytes"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
)

// A cell's store key is cellPrefix, then its keyspace, table and key as fields,
// then its column. A field has each zero byte escaped and ends in a terminator
// below every escape, so store order is order by table, key and column.
const (
	cellPrefix     = 'c'
	keyspacePrefix = 'k'

	escapedZero = 0xff
	terminator  = 0x01
)

func appendEscaped[T ~string | ~[]byte](buf []byte, text T) []byte {
	for i := range len(text) {
		if buf = append(buf, text[i]); text[i] == 0 {
			buf = append(buf, escapedZero)
		}
	}
	return buf
}

func appendField[T ~string | ~[]byte](buf []byte, text T) []byte {
	return append(appendEscaped(buf, text), 0, terminator)
}

// cutField splits off the first field, which aliases data unless it holds a zero byte.
func cutField(data []byte) (field, rest []byte) {
	end := bytes.Index(data, []byte{0, terminator})
	field, rest = data[:end:end], data[end+2:]
	if bytes.IndexByte(field, 0) >= 0 {
		field = bytes.ReplaceAll(field, []byte{0, escapedZero}, []byte{0})
	}
	return field, rest
}

func keyspaceCells(keyspace string) []byte { return appendField([]byte{cellPrefix}, keyspace) }

// Table names one table.
type Table struct{ Keyspace, Name string }

func (t Table) appendPrefix(buf []byte) []byte {
	return appendField(appendField(append(buf, cellPrefix), t.Keyspace), t.Name)
}

func (t Table) prefix(room int) []byte {
	return t.appendPrefix(make([]byte, 0, len(t.Keyspace)+len(t.Name)+7+room))
}

// CellKey returns the store key of a cell. Store keys sort as their cells do.
func (t Table) CellKey(key, column []byte) []byte {
	return append(appendField(t.prefix(len(key)+len(column)), key), column...)
}

// Span is the cells whose store keys are at least Low and below High.
type Span struct{ Low, High []byte }

func prefixSpan(prefix []byte) Span { return Span{prefix, store.PrefixEnd(prefix)} }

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
		return Span{t.CellKey(key, low), store.PrefixEnd(t.CellKey(key, nil))}
	}
	return Span{t.CellKey(key, low), t.CellKey(key, high)}
}

// Cell spans one cell.
func (t Table) Cell(key, column []byte) Span {
	low := t.CellKey(key, column)
	return Span{low, append(low[:len(low):len(low)], 0)}
}

// CheckName refuses a keyspace or table name that is too long.
func CheckName(name string) error {
	return kverr.CheckSize("keyspace or table name size", len(name), limits.Name)
}
