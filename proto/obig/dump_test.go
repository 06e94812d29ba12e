package obig

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"testing"

	"kvd/internal/limits"
	"kvd/proto/obig/binframe"
	"kvd/proto/obig/obdump"
)

// loadFile does as ob_load: one transaction, with ten loads in flight, committed
// without waiting for the last.
func loadFile(c binaryClient, keyspace string, file []byte) {
	tx := c.handle("Begin", c.handle("Register_keyspace", str(keyspace)), none)
	inFlight := 0
	settle := func(leave int) {
		for ; inFlight > leave; inFlight-- {
			if status, body := c.receive(); status != statusOK || len(bytes.Trim(body, "\x00")) > 0 {
				c.T.Fatalf("loading: status %d, result %x", status, body)
			}
		}
	}
	for in := bytes.NewReader(file); ; inFlight++ {
		chunk, err := obdump.ReadChunk(in)
		if errors.Is(err, io.EOF) {
			break
		}
		settle(9)
		c.SendBytes(binaryFrame(binframe.ID{}, binaryPayload("Load", tx, str(string(chunk)))))
	}
	c.SendBytes(binaryFrame(binframe.ID{}, binaryPayload("Commit", tx)))
	inFlight++
	settle(0)
}

func dumpFile(c binaryClient, keyspace string, file io.Writer) {
	tx := c.handle("Begin", c.handle("Register_keyspace", str(keyspace)), none)
	for cursor := none; cursor != nil; {
		body := c.must("Dump", tx, none, cursor, none)
		option := func() (value []byte) {
			if present := body[0] == 1; present {
				size := binary.LittleEndian.Uint32(body[4:])
				value, body = body[8:8+size], body[8+size:]
			}
			return value
		}
		chunk := option()
		if chunk == nil {
			break
		}
		if err := obdump.WriteChunk(file, chunk); err != nil {
			c.T.Fatal(err)
		}
		cursor = option()
		if cursor != nil {
			cursor = tuple(str(string(cursor)))
		}
	}
	c.must("Commit", tx)
}

// makeDump writes cells of the given size, perTable to a table, in chunks as a dump cuts them.
func makeDump(cells, perTable, size int) []byte {
	var file bytes.Buffer
	chunk := obdump.NewChunk()
	for i := range cells {
		chunk = obdump.AppendRecord(chunk, obdump.Record{
			Table: fmt.Appendf(nil, "t%04d", i/perTable), Key: fmt.Appendf(nil, "k%06d", i/3), Column: []byte{byte(i % 3)},
			Value: bytes.Repeat([]byte{byte(i)}, size), Timestamp: int64(i - 1),
		})
		if len(chunk) > obdump.ChunkSize || i == cells-1 {
			_ = obdump.WriteChunk(&file, chunk) // a buffer takes everything
			chunk = obdump.NewChunk()
		}
	}
	return file.Bytes()
}

func TestDumpGivesBackWhatWasLoaded(t *testing.T) {
	t.Parallel()
	addr := startNode(t)
	for name, file := range map[string][]byte{
		"empty":                        nil,
		"chunks that span tables":      makeDump(5000, 700, 20),
		"more tables than are listed":  makeDump(2*tablesListed+1, 1, 50),
		"a table's end fills a chunk":  makeDump(6, 2, obdump.ChunkSize/2),
		"larger than one transaction":  makeDump(limits.TxnWrites>>20+3, 10, 1<<20),
		"the last cell fills a chunk ": makeDump(1, 1, obdump.ChunkSize),
	} {
		loadFile(dialBinary(t, addr), name, file)
		var again bytes.Buffer
		dumpFile(dialBinary(t, addr), name, &again)
		if !bytes.Equal(again.Bytes(), file) {
			t.Errorf("%s: loaded %d bytes, dumped %d others", name, len(file), again.Len())
		}
	}
}

func TestDumpCursorDoesNotGrowWithTheNumberOfTables(t *testing.T) {
	t.Parallel()
	addr := startNode(t)
	loadFile(dialBinary(t, addr), "ks", makeDump(3*tablesListed, 1, 200))
	c := dialText(t, addr)
	reply := c.call("DUMP %s nil", c.handle("KSREGISTER ks"))
	cursor, err := obdump.ParseCursor(reply.Elements[1])
	if err != nil || len(cursor.Tables) > tablesListed {
		t.Errorf("the cursor has %d tables, and the error %v", len(cursor.Tables), err)
	}
}
