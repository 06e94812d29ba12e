package obig

import (
	"math"

	"kvd/internal/kverr"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
)

// A read takes the cheapest of three ways. Outside a transaction it is first
// tried in one view on the connection's writer, with no goroutine and no
// snapshot. Otherwise a goroutine runs it on a pinned snapshot. If the reply
// outgrows that goroutine's buffer, the run only measures it, and the writer
// runs it again and sends it in pieces.
const (
	inlineReply   = 1 << 20  // bytes; held only while the writer encodes
	bufferedReply = 64 << 10 // bytes; held until the client reads
)

func query(shape txn.Shape) func(*call) {
	return func(c *call) {
		c.Shape = shape
		if err := c.Validate(); err != nil {
			c.Done(nil, err)
		} else if c.target.InTransaction() {
			c.queryPinned()
		} else {
			c.reader.Latest(c.postInline)
		}
	}
}

func (c *call) postInline(state service.State, err error) {
	if err != nil {
		c.Done(nil, err)
		return
	}
	c.pending.Post(func(out *wire.Out) { c.queryInline(out, state) })
}

func (c *call) queryInline(out *wire.Out, state service.State) {
	rows := newCollector(c.rows, inlineReply)
	defer rows.free()
	scan := c.target.Committed().Scan(&c.Query)
	done := false
	err := state.View(func(v *store.View) error {
		done = scan.Step(v, rows)
		return nil
	})
	switch {
	case err != nil:
		c.reply(out, nil, err)
	case done && !rows.dropped:
		c.sendRows(out, rows)
	default:
		c.queryPinned()
	}
}

func (c *call) sendRows(out *wire.Out, rows *collector) {
	rows.scratch = rows.appendHead(rows.scratch[:0])
	cells, data := rows.cells, rows.data // rows may be freed as soon as the request ends
	sent := c.send(out, rows.scratch, rows.body, false)
	if sent {
		c.conn.tables.CountRead(cells, data)
	}
}

func (c *call) queryPinned() {
	c.scanPinned(func(src txn.Source) txn.Scanner { return src.Scan(&c.Query) })
}

// scanPinned answers with the rows of a scan, which it may start twice.
func (c *call) scanPinned(start func(txn.Source) txn.Scanner) {
	c.readPinned(func(src txn.Source) error {
		rows := newCollector(c.rows, bufferedReply)
		defer rows.free()
		checkClosed := func() error { return c.conn.Context().Err() }
		if err := runScan(src, start(src), rows, checkClosed); err != nil {
			return err
		}
		if !rows.dropped {
			c.produce(func(out *wire.Out) { c.sendRows(out, rows) })
			return nil
		}
		head := rows.appendHead(nil)
		if c.textID == nil {
			if err := kverr.CheckSize("a binary reply", len(head)+rows.size, math.MaxInt32); err != nil {
				return err
			}
		}
		if err := c.conn.Hold(rows.largeBytes); err != nil {
			return err
		}
		defer c.conn.Unhold(rows.largeBytes)
		c.produce(func(out *wire.Out) { c.stream(out, src, start(src), head, rows) })
		return nil
	})
}

// readPinned calls read after the handle's earlier requests. read must answer the
// call, or return an error.
func (c *call) readPinned(read func(txn.Source) error) {
	bounded := func(src txn.Source) error {
		c.conn.scans <- struct{}{}
		defer func() { <-c.conn.scans }()
		return read(src)
	}
	if c.target == nil {
		c.conn.session.Read(c, bounded)
	} else {
		c.target.Read(c, bounded)
	}
}

func runScan(src txn.Source, scan txn.Scanner, rows txn.Sink, betweenViews func() error) error {
	for done := false; !done; {
		err := src.View(func(v *store.View) error {
			done = scan.Step(v, rows)
			return nil
		})
		if err == nil {
			err = betweenViews()
		}
		if err != nil {
			return err
		}
		if !done {
			wire.Yield()
		}
	}
	return nil
}

// produce posts the call's last producer, and waits until it has run or never will.
func (c *call) produce(p wire.Producer) {
	ended := make(chan struct{})
	c.pending.OnEnd(func() { close(ended) })
	c.pending.Post(p)
	<-ended
}

// stream sends a measured reply in pieces, with the writer to itself.
func (c *call) stream(out *wire.Out, src txn.Source, scan txn.Scanner, head []byte, rows *collector) {
	hasRoom := out.Room(rows.largestCell + bufferedReply)
	if !hasRoom {
		return
	}
	c.conn.tables.CountRead(rows.cells, rows.data)
	f := c.beginFrame(out, len(head)+rows.size)
	f.write(head)
	rows.restart()
	err := runScan(src, scan, rows, func() error {
		rows.drain(f.write)
		if out.Full() {
			return out.Flush()
		}
		return c.conn.Context().Err()
	})
	if err != nil {
		c.conn.Close() // half a frame cannot be taken back
	} else {
		f.end()
	}
	c.pending.Finish(err != nil)
}
