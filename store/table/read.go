package table

import (
	"encoding/binary"

	"kvd/store"
)

// timestampSize is the size of the timestamp that starts a cell's value in the store.
const timestampSize = 8

// Cell is a cell as a view shows it. Its bytes are valid until the view ends.
type Cell struct {
	Key, Column, Value []byte
	// Timestamp is in microseconds since 1970.
	Timestamp int64
}

func cellOf(key, column []byte, item store.Item) Cell {
	return Cell{
		Key:       key,
		Column:    column,
		Value:     item.Value[timestampSize:],
		Timestamp: int64(binary.BigEndian.Uint64(item.Value)),
	}
}

// Get returns one cell.
func (t Table) Get(v *store.View, key, column []byte) (Cell, bool) {
	item, ok := v.Get(t.CellKey(key, column))
	if !ok {
		return Cell{}, false
	}
	return cellOf(key, column, item), true
}

// Cells is a cursor over the cells of one table. Its Seek and Key methods use
// store keys, such as the bounds of a Span or the result of CellKey.
type Cells struct {
	*store.Cursor
	prefixSize int
}

// Scan returns a cursor over a span of t, by key and then column, or the reverse.
func (t Table) Scan(v *store.View, span Span, reverse bool) Cells {
	var buf [64]byte
	prefix := t.appendPrefix(buf[:0])
	return Cells{Cursor: v.Scan(span.Low, span.High, reverse), prefixSize: len(prefix)}
}

// Cell returns the current cell.
func (c Cells) Cell() Cell {
	key, column := cutField(c.Key()[c.prefixSize:])
	return cellOf(key, column, c.Item())
}
