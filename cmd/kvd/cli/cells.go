package cli

import (
	"fmt"

	"kvd/proto/obig/obdump"
	"kvd/store/table"
)

// shownNameBytes is how much of a table's, key's or column's name an error message has.
const shownNameBytes = 64

// checkCell names the limit that a cell passes, if any. A node's refusal has only a code.
func checkCell(tableName string, key, column, value []byte) error {
	write := table.Write{Table: tableName, Key: key, Column: column, Value: value}
	return write.Validate()
}

// checkChunk is checkCell for the records of a chunk, of which the first is cell number first.
func checkChunk(records []obdump.Record, first int) error {
	for i, r := range records {
		if err := checkCell(string(r.Table), r.Key, r.Column, r.Value); err != nil {
			return fmt.Errorf("%s: %w", describeCells(records[i:i+1], first+i), err)
		}
	}
	return nil
}

// describeCells names consecutive cells of a dump by the first, whose number is given.
func describeCells(records []obdump.Record, number int) string {
	if len(records) == 0 {
		return fmt.Sprintf("an empty chunk before cell %d", number)
	}
	r := records[0]
	text := fmt.Sprintf("cell %d (table %s, key %s, column %s)",
		number, abbreviate(r.Table), abbreviate(r.Key), abbreviate(r.Column))
	if len(records) > 1 {
		text += fmt.Sprintf(" and the %d after it, which are written together", len(records)-1)
	}
	return text
}

// abbreviate quotes the start of a name.
func abbreviate(name []byte) string {
	if len(name) > shownNameBytes {
		return fmt.Sprintf("%q...", name[:shownNameBytes])
	}
	return fmt.Sprintf("%q", name)
}
