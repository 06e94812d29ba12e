package txn

import (
	"bytes"

	"github.com/tidwall/btree"

	"kvd/store"
	"kvd/store/table"
)

// Cell is a cell as a handle sees it. Its bytes die with the view.
type Cell struct {
	table.Cell
	Unstamped bool // it is pending, and will get the time of the commit
	Missing   bool // only Column is set
}

func pendingCell(w *table.Write) Cell {
	return Cell{
		Cell:      table.Cell{Key: w.Key, Column: w.Column, Value: w.Value, Timestamp: w.Timestamp},
		Unstamped: w.Action == table.Put,
		Missing:   w.Action == table.DeleteCell,
	}
}

// layered is a table with pending writes, if any, laid over it.
type layered struct {
	table.Table
	over *pending
}

func (l layered) get(v *store.View, key, column []byte) Cell {
	if l.over != nil {
		if w, found := l.over.cells.Get(string(l.CellKey(key, column))); found {
			return pendingCell(w)
		}
	}
	cell, found := l.Get(v, key, column)
	cell.Column = column
	return Cell{Cell: cell, Missing: !found}
}

// cursor merges stored and pending cells. A pending delete shows as a missing
// cell, so that the caller bounds the work of passing many.
type cursor struct {
	span    table.Span
	reverse bool

	stored   table.Cells
	onStored bool // stored is on a cell that next has not yet returned

	over       *pending
	pending    btree.MapIter[string, *table.Write]
	pendingKey []byte // nil at the end
}

func (l layered) scan(v *store.View, span table.Span, reverse bool) cursor {
	c := cursor{span: span, reverse: reverse, stored: l.Scan(v, span, reverse), over: l.over}
	if c.over != nil {
		c.pending = c.over.cells.Iter()
		if reverse {
			c.seekPending(span.High)
		} else {
			c.seekPending(span.Low)
		}
	}
	return c
}

// seek skips ahead, as store.Cursor's Seek does.
func (c *cursor) seek(storeKey []byte) {
	c.stored.Seek(storeKey)
	c.onStored = false
	if c.over != nil {
		c.seekPending(storeKey)
	}
}

func (c *cursor) seekPending(storeKey []byte) {
	found := c.pending.Seek(string(storeKey))
	switch {
	case c.reverse && found:
		found = c.pending.Prev()
	case c.reverse:
		found = c.pending.Last()
	}
	c.settlePending(found)
}

func (c *cursor) settlePending(found bool) {
	c.pendingKey = nil
	if found {
		if key := c.pending.Key(); key >= string(c.span.Low) && key < string(c.span.High) {
			c.pendingKey = []byte(key)
		}
	}
}

// next returns the next cell and its store key, which is nil at the end.
func (c *cursor) next() (Cell, []byte) {
	if !c.onStored {
		c.onStored = c.stored.Next()
	}
	if c.onStored && (c.pendingKey == nil || c.before(c.stored.Key(), c.pendingKey)) {
		c.onStored = false
		return Cell{Cell: c.stored.Cell()}, c.stored.Key()
	}
	key := c.pendingKey
	if key == nil {
		return Cell{}, nil
	}
	c.onStored = c.onStored && !bytes.Equal(c.stored.Key(), key)
	cell := pendingCell(c.pending.Value())
	if c.reverse {
		c.settlePending(c.pending.Prev())
	} else {
		c.settlePending(c.pending.Next())
	}
	return cell, key
}

func (c *cursor) before(a, b []byte) bool {
	if c.reverse {
		a, b = b, a
	}
	return bytes.Compare(a, b) < 0
}
