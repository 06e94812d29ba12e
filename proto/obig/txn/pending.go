package txn

import (
	"bytes"

	"github.com/tidwall/btree"

	"kvd/store"
	"kvd/store/table"
)

// itemCost stands for the structures around a pending write, a watch, a lock or
// a topic, in bytes.
const itemCost = 192

// pending is what a transaction and its ancestors have done so far. The trees
// are copy-on-write, so a child starts from a clone of its parent's, and ends by
// replacing it or by being dropped.
type pending struct {
	cells  btree.Map[string, *table.Write] // puts and cell deletes, by store key
	tables btree.Set[string]
	topics btree.Set[string]

	writeBytes, topicBytes int
	cost                   int // the memory that all of it takes
}

func (p *pending) clone() *pending {
	c := *p
	c.cells = *p.cells.Copy()
	c.tables = *p.tables.Copy()
	c.topics = *p.topics.Copy()
	return &c
}

func writeCost(storeKey string, w *table.Write) int { return len(storeKey) + w.Size() + itemCost }

// write records a copy of w, so as not to keep its request's memory alive, and
// returns the copy's cost.
func (p *pending) write(keyspace string, w table.Write) int {
	key := string(table.Table{Keyspace: keyspace, Name: w.Table}.CellKey(w.Key, w.Column))
	w.Key = bytes.Clone(w.Key)
	w.Column = bytes.Clone(w.Column)
	w.Value = bytes.Clone(w.Value)
	if old, replaced := p.cells.Set(key, &w); replaced {
		p.uncount(key, old)
	}
	p.tables.Insert(w.Table)
	p.writeBytes += w.Size()
	p.cost += writeCost(key, &w)
	return writeCost(key, &w)
}

// forget drops any pending write to the cell of w.
func (p *pending) forget(keyspace string, w *table.Write) {
	key := string(table.Table{Keyspace: keyspace, Name: w.Table}.CellKey(w.Key, w.Column))
	if old, found := p.cells.Delete(key); found {
		p.uncount(key, old)
	}
}

func (p *pending) uncount(storeKey string, w *table.Write) {
	p.writeBytes -= w.Size()
	p.cost -= writeCost(storeKey, w)
}

// notify records a topic and returns its cost.
func (p *pending) notify(topic string) int {
	if p.topics.Contains(topic) {
		return 0
	}
	p.topics.Insert(topic)
	p.topicBytes += len(topic) + 1
	p.cost += len(topic) + itemCost
	return len(topic) + itemCost
}

func (p *pending) writes() []table.Write {
	writes := make([]table.Write, 0, p.cells.Len())
	p.cells.Scan(func(_ string, w *table.Write) bool {
		writes = append(writes, *w)
		return true
	})
	return writes
}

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
	c.onStored = c.onStored || c.stored.Next()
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
