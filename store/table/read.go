package table

import (
	"encoding/binary"

	"kvd/store"
)

const timestampSize = 8

// Cell is a cell as a view shows it. Its bytes die with the view.
type Cell struct {
	Key, Column, Value []byte
	// Timestamp is in microseconds since 1970.
	Timestamp int64
}

func cellOf(key, column []byte, item store.Item) Cell {
	return Cell{key, column, item.Value[timestampSize:], int64(binary.BigEndian.Uint64(item.Value))}
}

// Get returns one cell.
func (t Table) Get(v *store.View, key, column []byte) (Cell, bool) {
	item, ok := v.Get(t.CellKey(key, column))
	if !ok {
		return Cell{}, false
	}
	return cellOf(key, column, item), true
}

// Cells is a cursor over the cells of one table. Its Seek and Key deal in
// store keys: the bounds of a Span, and CellKey.
type Cells struct {
	*store.Cursor
	prefixSize int
}

// Scan returns a cursor over a span of t, by key and then column, or the reverse.
func (t Table) Scan(v *store.View, span Span, reverse bool) Cells {
	var buf [64]byte
	return Cells{v.Scan(span.Low, span.High, reverse), len(t.appendPrefix(buf[:0]))}
}

// Cell returns the current cell.
func (c Cells) Cell() Cell {
	key, column := cutField(c.Key()[c.prefixSize:])
	return cellOf(key, column, c.Item())
}
