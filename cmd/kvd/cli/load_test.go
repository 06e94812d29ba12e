package cli

import (
	"bytes"
	"strings"
	"testing"

	"kvd/cmd/kvd/server"
	"kvd/internal/limits"
	"kvd/proto/obig/obdump"
)

// dumpOf returns a dump with a chunk for each record.
func dumpOf(records ...obdump.Record) string {
	var dump bytes.Buffer
	for _, record := range records {
		_ = obdump.WriteChunk(&dump, obdump.AppendRecord(obdump.NewChunk(), record))
	}
	return dump.String()
}

func cell(table, key, column string, size int) obdump.Record {
	return obdump.Record{
		Table: []byte(table), Key: []byte(key), Column: []byte(column), Value: make([]byte, size),
	}
}

func TestLoadNamesTheCellAndTheLimitThatStopIt(t *testing.T) {
	t.Parallel()
	u := newUser(t, func(o *server.Options) { o.MaxStoreBytes = 100_000 })
	small := cell("t", "k", "c", 1)
	long := strings.Repeat("x", 9000)
	shown := `"` + long[:64] + `"...`
	for want, record := range map[string]obdump.Record{
		`cell 2 (table "t", key "big", column "\x1b"): too large: value size is 4194305, ` +
			`the limit is 4194304; nothing was loaded`: cell("t", "big", "\x1b", limits.Value+1),
		`key ` + shown + `, column "c"): too large: key size is 9000, the limit is 8192`: cell(
			"t", long, "c", 1),
		"column name size is 9000, the limit is 4096": cell("t", "k", long, 1),
		"table name size is 9000, the limit is 255":   cell(long, "k", "c", 1),
	} {
		u.fails(dumpOf(small, record), "load shop -", exitFailure, want)
	}
	u.fails(dumpOf(small), "load "+long+" -", exitFailure, "the limit is 255")
	u.sees("table ls", "")

	full := dumpOf(small, cell("t", "huge", "c", 200_000), small)
	u.fails(full, "load shop -", exitFailure,
		`stopped at cell 2 (table "t", key "huge", column "c"): store full`)
	u.fails(full, "load shop -", exitFailure, "--max-store-bytes")
	u.fails("", "table put shop t "+long+" c=v", exitFailure, "the limit is 8192")
}
