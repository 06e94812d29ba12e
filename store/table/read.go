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

func keyspaceKey(name string) []byte { return append([]byte{keyspacePrefix}, name...) }

// HasKeyspace reports whether the keyspace was registered.
func HasKeyspace(v *store.View, name string) bool {
	_, ok := v.Get(keyspaceKey(name))
	return ok
}

// Keyspaces yields the keyspaces from the name from on, ascending, until yield returns false.
func Keyspaces(v *store.View, from string, yield func(name string) bool) {
	for c := v.Scan(keyspaceKey(from), []byte{keyspacePrefix + 1}, false); c.Next(); {
		if !yield(string(c.Key()[1:])) {
			return
		}
	}
}

// Tables yields the keyspace's tables from the name from on, ascending, until yield returns false.
func Tables(v *store.View, keyspace, from string, yield func(name string) bool) {
	all := prefixSpan(keyspaceCells(keyspace))
	for c := v.Scan(Table{keyspace, from}.prefix(0), all.High, false); c.Next(); {
		name, _ := cutField(c.Key()[len(all.Low):])
		if !yield(string(name)) {
			return
		}
		c.Seek(Table{keyspace, string(name)}.Keys(nil, nil).High)
	}
}
