package obig

import (
	"bytes"

	"kvd/proto/obig/obdump"
	"kvd/proto/obig/txn"
	"kvd/proto/wire"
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
			if at.More && len(at.Tables) == 1 {
				if err := listTables(src, &at, string(at.Tables[0])+"\x00"); err != nil {
					return err
				}
			}
			err := src.View(func(v *store.View) error {
				chunk, full = dumpTable(v, src.Keyspace(), &at, chunk)
				return c.conn.Context().Err()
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
		err = listTables(src, &at, "")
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
	*at = obdump.Cursor{Tables: at.Tables[1:], More: at.More}
	return chunk, false
}

// tablesListed is how many tables a dump of all tables lists at a time. The cursor
// travels with each chunk, so a list of them all would make the dump quadratic.
const tablesListed = 1024

// listTables adds to the cursor the next tables, whose names are at least first.
func listTables(src txn.Source, at *obdump.Cursor, first string) error {
	var names tableNames
	scan := src.TablesFrom(first)
	done := false
	for !done && !names.Full() {
		err := src.View(func(v *store.View) error {
			done = scan.Step(v, &names)
			return nil
		})
		if err != nil {
			return err
		}
	}
	at.Tables = append(at.Tables, names...)
	at.More = !done
	return nil
}

// tableNames is the txn.Sink that gathers the names of tables.
type tableNames [][]byte

func (n *tableNames) BeginRow(name []byte) { *n = append(*n, bytes.Clone(name)) }
func (*tableNames) Cell(txn.Cell)          {}
func (*tableNames) EndRow()                {}
func (n *tableNames) Full() bool           { return len(*n) >= tablesListed }
