package txn

import (
	"bytes"

	"kvd/store"
	"kvd/store/table"
)

// Cell is a cell as a handle sees it. Its bytes die with the view.
type Cell struct {
	table.Cell
	Unstamped bool // it is pending, and will get the time of the commit
	Missing   bool // only Column is set
}

// layered is a table with pending writes, if any, laid over it.
type layered struct {
	table.Table
	over *pending
}

func (l layered) get(v *store.View, key, column []byte) Cell {
	if l.over != nil {
		if w, found := l.over.cells.get(l.CellKey(key, column)); found {
			return w.cell()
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

	over    *pending
	pending *node[*pendingWrite] // the next one; nil at the end
}

func (l layered) scan(v *store.View, span table.Span, reverse bool) cursor {
	c := cursor{span: span, reverse: reverse, stored: l.Scan(v, span, reverse), over: l.over}
	if c.over != nil {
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
	if c.reverse {
		c.settlePending(c.over.cells.before(storeKey))
	} else {
		c.settlePending(c.over.cells.atOrAfter(storeKey))
	}
}

// settlePending moves to n, or to the end if n is outside the span.
func (c *cursor) settlePending(n *node[*pendingWrite]) {
	c.pending = nil
	if n != nil && bytes.Compare(n.key, c.span.Low) >= 0 && bytes.Compare(n.key, c.span.High) < 0 {
		c.pending = n
	}
}

// next returns the next cell and its store key, which is nil at the end.
func (c *cursor) next() (Cell, []byte) {
	if !c.onStored {
		c.onStored = c.stored.Next()
	}
	n := c.pending
	if c.onStored && (n == nil || c.before(c.stored.Key(), n.key)) {
		c.onStored = false
		return Cell{Cell: c.stored.Cell()}, c.stored.Key()
	}
	if n == nil {
		return Cell{}, nil
	}
	c.onStored = c.onStored && !bytes.Equal(c.stored.Key(), n.key)
	if c.reverse {
		c.settlePending(c.over.cells.before(n.key))
	} else {
		c.settlePending(c.over.cells.after(n.key))
	}
	return n.value.cell(), n.key
}

func (c *cursor) before(a, b []byte) bool {
	if c.reverse {
		a, b = b, a
	}
	return bytes.Compare(a, b) < 0
}
