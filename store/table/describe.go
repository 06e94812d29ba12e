package table

import (
	"bytes"
	"fmt"
)

// TableOf returns the table that a store key, such as the bound of a Span, lies in.
func TableOf(key []byte) (Table, bool) {
	rest, ok := bytes.CutPrefix(key, []byte{cellPrefix})
	if !ok || bytes.Count(rest, []byte{0, terminator}) < 2 {
		return Table{}, false
	}
	keyspace, rest := cutField(rest)
	name, _ := cutField(rest)
	return Table{Keyspace: string(keyspace), Name: string(name)}, true
}

// Describe names, for a person, the cell or keyspace that a store key stands
// for. It reports false for any other key, and for one that is malformed.
func Describe(key []byte) (string, bool) {
	if name, ok := bytes.CutPrefix(key, []byte{keyspacePrefix}); ok {
		return fmt.Sprintf("the name of keyspace %q", name), true
	}
	rest, ok := bytes.CutPrefix(key, []byte{cellPrefix})
	if !ok || bytes.Count(rest, []byte{0, terminator}) < 3 {
		return "", false
	}
	keyspace, rest := cutField(rest)
	table, rest := cutField(rest)
	row, column := cutField(rest)
	const format = "column %q of key %q in table %q of keyspace %q"
	return fmt.Sprintf(format, column, row, table, keyspace), true
}
