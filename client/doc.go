// Package client is the Go client of kvd.
//
// A [Client] keeps one pipelined connection to one node, is shared by any number
// of goroutines, and moves to another node when its own stops, hangs or loses its
// quorum. It reaches two kinds of data:
//
//   - Files, named by paths such as /config/db. Each has a CAS, the revision of
//     its last write. See [Client.Get], [Client.Set], [Client.Txn], [Client.Watch]
//     and, for ephemeral files and locks, [Session].
//   - Tables of keys and columns, in a [Keyspace].
//
// # Errors
//
// Test errors with [errors.Is]. Reads are retried on other nodes, and so are
// writes that certainly did not happen, until the context ends or
// [Config.Timeout] brings [ErrUnavailable]. A write that may have happened is never
// sent again: it fails with [ErrOutcomeUnknown]. Any other error of a write means
// that nothing was written.
//
// If the cluster is restored from a backup, whatever was begun before and would go on
// afterwards, such as a watch or a session, ends with [ErrHistoryChanged]. New calls work.
//
// Slices that a method returns belong to the caller, and it keeps none that it is given.
package client
