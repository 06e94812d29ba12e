package txn

import (
	"kvd/store"
	"kvd/store/table"
)

// nameScan yields each name of a listing as a row without cells.
type nameScan struct {
	from string
	list func(v *store.View, from string, yield func(name string) bool)
}

// Keyspaces lists the keyspaces, ascending.
func Keyspaces() Scanner { return &nameScan{list: table.Keyspaces} }

// Tables lists the keyspace's tables that have a committed cell, ascending.
func (s Source) Tables() Scanner { return s.TablesFrom("") }

// TablesFrom is Tables for the names from first on.
func (s Source) TablesFrom(first string) Scanner {
	list := func(v *store.View, from string, yield func(string) bool) {
		table.Tables(v, s.keyspace, from, yield)
	}
	return &nameScan{from: first, list: list}
}

func (s *nameScan) Step(v *store.View, sink Sink) bool {
	work, done := 0, true
	s.list(v, s.from, func(name string) bool {
		sink.BeginRow([]byte(name))
		sink.EndRow()
		work++
		s.from = name + "\x00"
		done = work < stepWork && !sink.Full()
		return done
	})
	return done
}
