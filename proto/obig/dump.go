package obig

import (
	"bytes"
	"errors"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/obig/obdump"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/store"
	"kvd/store/table"
)

// dump answers with one chunk of committed cells. It reads the cursor in name,
// or else starts on the tables in names, or on all.
func dump(c *call) {
	c.readPinned(func(src txn.Source) error {
		at, err := c.dumpStart(src)
		if err != nil {
			return err
		}
		chunk := obdump.NewChunk()
		empty := len(chunk)
		for full := false; !full && len(at.Tables) > 0; {
			err := src.View(func(v *store.View) error {
				chunk, full = dumpTable(v, src.Keyspace(), &at, chunk)
				return nil
			})
			if err != nil {
				return err
			}
		}
		var result dumped
		if len(chunk) > empty {
			result.chunk = chunk
		}
		if len(at.Tables) > 0 {
			result.cursor = at.Encode()
		}
		c.conn.tables.CountRead(0, len(result.chunk))
		c.produce(func(out *wire.Out) { c.reply(out, result, nil) })
		return nil
	})
}

func (c *call) dumpStart(src txn.Source) (at obdump.Cursor, err error) {
	switch {
	case c.name != nil:
		at, err = obdump.ParseCursor(c.name)
		if err != nil {
			return at, errBadRequest
		}
	case c.names != nil:
		at.Tables = c.names
	default:
		names := &tableNames{}
		err = runScan(src, src.Tables(), names, names.check)
		at.Tables = names.list
	}
	for _, name := range at.Tables {
		if err := table.CheckName(string(name)); err != nil {
			return at, err
		}
	}
	return at, err
}

// dumpTable adds cells of the cursor's first table to the chunk. It leaves the
// cursor on the first cell that does not fit, or else on the next table.
func dumpTable(v *store.View, keyspace string, at *obdump.Cursor, chunk []byte) (_ []byte, full bool) {
	t := table.Table{Keyspace: keyspace, Name: string(at.Tables[0])}
	span := t.Keys(nil, nil)
	span.Low = t.CellKey(at.Key, at.Column)
	for cells := t.Scan(v, span, false); cells.Next(); {
		cell := cells.Cell()
		if len(chunk) > obdump.ChunkSize {
			at.Key = bytes.Clone(cell.Key)
			at.Column = bytes.Clone(cell.Column)
			return chunk, true
		}
		chunk = obdump.AppendRecord(chunk, obdump.Record{
			Table:     at.Tables[0],
			Key:       cell.Key,
			Column:    cell.Column,
			Value:     cell.Value,
			Timestamp: cell.Timestamp,
		})
	}
	*at = obdump.Cursor{Tables: at.Tables[1:]}
	return chunk, false
}

// tableNames is the txn.Sink that gathers as many tables as a cursor can carry
// back in a request.
type tableNames struct {
	list [][]byte
	size int
}

func (n *tableNames) BeginRow(name []byte) {
	n.list = append(n.list, bytes.Clone(name))
	n.size += len(name) + decodedItem
}

func (*tableNames) Cell(txn.Cell) {}
func (*tableNames) EndRow()       {}
func (*tableNames) Full() bool    { return false }

func (n *tableNames) check() error {
	return kverr.CheckSize("the list of tables to dump", n.size, limits.Frame)
}

// load stores the cells of the chunk in name.
func load(c *call, w service.Writer) {
	records, err := obdump.Records(c.name)
	switch {
	case errors.Is(err, obdump.ErrFormat):
		c.Done(loaded{knownFormat: false}, nil)
		return
	case errors.Is(err, obdump.ErrTruncated):
		c.Done(nil, errBadRequest)
		return
	}
	held := len(records) * decodedItem
	if err == nil {
		err = c.conn.Hold(held)
	}
	if err != nil {
		c.Done(nil, err)
		return
	}
	c.pending.OnEnd(func() { c.conn.Unhold(held) })
	c.writes = make([]table.Write, 0, len(records))
	for _, r := range records {
		if c.Table != string(r.Table) { // comparing allocates nothing, and assigning does
			c.Table = string(r.Table)
		}
		c.put(r.Key, r.Column, r.Value, r.Timestamp, true)
	}
	c.target.Load(w, c.writes, loading{c})
}

// loading reports the outcome of a load whose chunk could be read.
type loading struct{ *call }

func (l loading) Done(_ any, err error) { l.call.Done(loaded{knownFormat: true}, err) }
