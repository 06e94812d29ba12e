package obig

import (
	"bytes"
	"slices"
	"sync"

	"kvd/proto/obig/txn"
)

// layout is the form of a reply made of rows: a head, then each row's header and
// its cells. A nil row or cell leaves that part out.
type layout struct {
	head func(dst []byte, t *totals) []byte
	row  func(dst []byte, r *row) []byte
	cell func(dst []byte, c txn.Cell) []byte

	withTimestamps *layout // stands in when the request asks for them
}

type totals struct {
	rows, cells, missing int // cells counts those that are present
	data                 int // bytes in their keys, names and values
	lastKey              []byte
}

type row struct {
	key, lastColumn []byte
	cells           int
}

// largeRow is the size from which a streamed row is not held until it ends.
const largeRow = 64 << 10

// collector is the txn.Sink that encodes rows.
//
// Both framings put a count before what it counts: the reply's head has the totals,
// and a row's header has the number of its cells. So nothing can be sent until the
// scan has ended, and a header is inserted before its cells when the row ends.
//
// The first run of a scan collects the body. If the body stays within limit, it is
// the reply. Otherwise it is dropped, and the rest of the run only measures. The
// caller then sends the head, calls restart, and runs the scan again at the same
// revision, calling drain between steps to send the body in pieces.
//
// The second run still holds each row back until its header is known. To bound that
// memory, the first run remembers the header of each row that has several cells and
// at least largeRow bytes. The second run writes such a header when the row begins,
// so that the cells can be sent as they come.
type collector struct {
	*layout
	totals
	body  []byte
	limit int

	dropped     bool
	size        int            // of the whole body; exact for the binary framing, which announces it
	largestCell int            // encoded
	largeRows   map[string]row // their headers, for the second run
	largeBytes  int            // that largeRows takes

	streaming bool // this is the second run
	current   row
	rowStart  int // where its header belongs in body; -1 if none is due
	rowSize   int
	scratch   []byte
}

var collectors = sync.Pool{New: func() any { return new(collector) }}

func newCollector(l *layout, limit int) *collector {
	c := collectors.Get().(*collector)
	c.layout = l
	c.limit = limit
	c.rowStart = -1
	return c
}

func (c *collector) free() {
	if cap(c.body) <= 2*inlineReply {
		*c = collector{body: c.body[:0], scratch: c.scratch, current: c.current}
		collectors.Put(c)
	}
}

func (c *collector) BeginRow(key []byte) {
	c.current = row{key: append(c.current.key[:0], key...), lastColumn: c.current.lastColumn[:0]}
	c.lastKey = c.current.key
	c.rows++
	c.rowStart = len(c.body)
	c.rowSize = 0
	if !c.streaming || c.row == nil {
		return
	}
	if header, large := c.largeRows[string(key)]; large {
		c.body = c.row(c.body, &header)
		c.rowStart = -1
	}
}

func (c *collector) Cell(cell txn.Cell) {
	c.current.cells++
	if cell.Missing {
		c.missing++
	} else {
		c.cells++
		c.data += len(c.current.key) + len(cell.Column) + len(cell.Value)
	}
	if c.cell == nil {
		return
	}
	c.current.lastColumn = append(c.current.lastColumn[:0], cell.Column...)
	var size int
	c.dropIfOver(len(cell.Value))
	if !c.dropped {
		before := len(c.body)
		c.body = c.cell(c.body, cell)
		size = len(c.body) - before
	} else {
		size = len(cell.Value)
		cell.Value = nil
		c.scratch = c.cell(c.scratch[:0], cell)
		size += len(c.scratch)
	}
	c.rowSize += size
	c.largestCell = max(c.largestCell, size)
}

func (c *collector) EndRow() {
	c.size += c.rowSize
	if c.row != nil && c.rowStart >= 0 {
		c.scratch = c.row(c.scratch[:0], &c.current)
		c.size += len(c.scratch)
		c.dropIfOver(len(c.scratch))
		if !c.dropped {
			c.body = slices.Insert(c.body, c.rowStart, c.scratch...)
		}
		if c.rowSize >= largeRow && c.current.cells > 1 && !c.streaming {
			c.rememberRow()
		}
	}
	c.rowStart = -1
}

func (c *collector) rememberRow() {
	if _, known := c.largeRows[string(c.current.key)]; known {
		return
	}
	if c.largeRows == nil {
		c.largeRows = map[string]row{}
	}
	r := row{
		key:        bytes.Clone(c.current.key),
		lastColumn: bytes.Clone(c.current.lastColumn),
		cells:      c.current.cells,
	}
	c.largeRows[string(r.key)] = r
	c.largeBytes += 2*len(r.key) + len(r.lastColumn) + 128
}

// dropIfOver drops the body of a first run if n more bytes would exceed the limit.
func (c *collector) dropIfOver(n int) {
	if !c.streaming && len(c.body)+n > c.limit {
		c.dropped = true
		c.body = c.body[:0]
	}
}

func (c *collector) Full() bool { return c.streaming && c.settled() >= c.limit }

// settled returns how much of the body has no header still to be inserted.
func (c *collector) settled() int {
	if c.row == nil || c.rowStart < 0 {
		return len(c.body)
	}
	return c.rowStart
}

// appendHead is valid once the first run is complete.
func (c *collector) appendHead(dst []byte) []byte { return c.head(dst, &c.totals) }

// restart readies the collector for the second run.
func (c *collector) restart() { c.streaming, c.dropped = true, false }

// drain passes on the settled part of the body and forgets it.
func (c *collector) drain(send func(piece []byte)) {
	n := c.settled()
	send(c.body[:n])
	c.body = slices.Delete(c.body, 0, n)
	c.rowStart = min(c.rowStart, 0)
}
