// Package table is obigstore's data model on the store: keyspaces of tables,
// whose keys have columns.
//
// Each cell is one store key, built so that store order is order by keyspace,
// table, key and column. Any range that a client can ask for is therefore one
// Span of store keys. A cell's value in the store is its timestamp and then its
// content. A table exists for as long as it has a cell, and a keyspace from the
// time that it is registered.
//
// All writes are made by a Commit, which is atomic. It may carry watches: spans
// that must not have changed since some revision. Those are checked when the
// commit applies, so a watch costs nothing until then.
//
// The package is a part of the kvd server and no supported API.
package table
