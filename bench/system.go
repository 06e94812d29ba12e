package main

import (
	"context"
	"iter"
)

// A system is a server under test.
type system interface {
	name() string
	version(ctx context.Context) (string, error)
	// ports lists what a node listens on.
	ports() []string
	// command prepares hosts[i]'s directory, and returns the command line that starts
	// or restarts that node.
	command(hosts []string, i int, dir string) ([]string, error)
	status(ctx context.Context, host string) (status, error)
	// dial opens one connection to one node.
	dial(ctx context.Context, host string) (conn, error)
	supports(w workload) bool
}

// status is one node's view of Raft, or of the system's own consensus protocol.
type status struct {
	leads bool
	term  uint64
}

// entry is a key as a read or an event reports it.
type entry struct {
	key   string
	value []byte
	rev   int64 // of the key's last write
}

// A conn is shared by any number of callers. Writes are durable and reads
// linearizable. The interfaces after it are what only some connections can do.
type conn interface {
	put(ctx context.Context, key string, value []byte) (rev int64, err error)
	// get returns revision 0 for a missing key.
	get(ctx context.Context, key string) (value []byte, rev int64, err error)
	close()
}

type loader interface {
	// create writes new keys in one transaction.
	create(ctx context.Context, entries []entry) error
}

type watcher interface {
	// watch yields every write to key that begins after it has returned.
	watch(ctx context.Context, key string) (iter.Seq2[entry, error], error)
}

type scanner interface {
	// scan yields the keys below dir, which ends in a slash, in order and at one revision.
	scan(ctx context.Context, dir string) iter.Seq2[entry, error]
}

type rowStore interface {
	// putRow gives each of the row's columns the value, in one transaction.
	putRow(ctx context.Context, key string, value []byte) error
	// getRow returns the row's values.
	getRow(ctx context.Context, key string) ([][]byte, error)
}

type sessionKeeper interface {
	// startSession keeps a session alive until end, which fails if it lapsed meanwhile.
	startSession(ctx context.Context, id int) (end func() error, err error)
}
