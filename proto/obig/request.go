package obig

import (
	"errors"

	"kvd/proto/obig/txn"
	"kvd/store/table"
)

var (
	errBadRequest    = errors.New("bad request")
	errSerialization = errors.New("unknown request serialization")
)

// request holds the arguments of any request of either framing. Each operation
// says which fields it reads.
type request struct {
	handle int64
	txn.Query
	writes []table.Write
	cells  []txn.Address
	name   []byte   // a keyspace, property, topic, chunk or cursor
	names  [][]byte // locks, or tables to dump
	number int64    // a transaction's id

	shared, repeatable, timestamps bool

	// Accepted without effect: every commit is synchronous, and dumps have one format.
	sync   int
	format int64
}

func newRequest() request {
	return request{Query: txn.Query{MaxKeys: txn.Unlimited, MaxColumns: txn.Unlimited}}
}

func (r *request) put(key, column, value []byte, timestamp int64, stamped bool) {
	w := table.Write{Action: table.Put, Table: r.Table, Key: key, Column: column, Value: value}
	if stamped {
		w.Action, w.Timestamp = table.PutStamped, timestamp
	}
	r.writes = append(r.writes, w)
}

func (r *request) deleteColumns(key []byte, columns [][]byte) {
	for _, column := range columns {
		r.writes = append(r.writes, table.Write{Action: table.DeleteCell, Table: r.Table, Key: key, Column: column})
	}
}

func (r *request) addCells(key []byte, columns [][]byte) {
	for _, column := range columns {
		r.cells = append(r.cells, txn.Address{Key: key, Column: column})
	}
}

// The results that are not rows. Each framing encodes those that its requests
// can have, along with nil for plain success, txn.ID for a new handle,
// txn.Identity, txn.Stats, []txn.Info and []string.
type (
	foundHandle txn.ID                         // 0 if there is no such keyspace
	property    struct{ value []byte }         // nil if it is unknown
	dumped      struct{ chunk, cursor []byte } // each nil if there is none
	loaded      struct{ knownFormat bool }
)
