package client

import (
	"context"
	"fmt"
	"iter"
	"time"

	"kvd/proto/obig/obigclient"
)

// Row is a key of a table, with some or all of its columns. Names and values are
// any bytes, and are ordered by byte.
type Row struct {
	Key     string
	Columns []Column
}

// Column is one cell of a row.
type Column struct {
	Name  string
	Value []byte
	// Time is stored to the microsecond and plays no part in which write wins.
	// In a Put, the zero time stands for the time of the commit.
	Time time.Time
}

// Value returns the value of a column, or nil if the row does not have it.
func (r Row) Value(column string) []byte {
	for _, c := range r.Columns {
		if c.Name == column {
			return c.Value
		}
	}
	return nil
}

// Range selects the keys k with From <= k < To. The zero value selects them all.
type Range struct {
	From string
	// To is no bound if it is empty.
	To string
	// Reverse yields the same keys from the greatest down, and each row's columns likewise.
	Reverse bool
	// Limit is the most rows to yield, unless it is 0.
	Limit int
}

// Keyspace is a set of tables. The first write creates it; until then, reads fail
// with ErrNotFound. A table exists while it has a row. A Keyspace is safe for
// concurrent use and needs no closing.
type Keyspace struct {
	client *Client
	name   string
}

// Keyspace names a keyspace, without asking the cluster.
func (c *Client) Keyspace(name string) *Keyspace { return &Keyspace{c, name} }

// Get reads the named columns of a key, or all if none is named. If the key has
// none of them, the error is ErrNotFound.
func (k *Keyspace) Get(ctx context.Context, table, key string, columns ...string) (Row, error) {
	return tableSender(k.send).get(ctx, table, key, columns)
}

// Scan yields the rows of a range with the named columns, or all if none is named.
// A long scan is many reads; inside [Keyspace.View] they see one state. An error
// is the last thing yielded: ErrHistoryChanged if the cluster is restored between two.
func (k *Keyspace) Scan(ctx context.Context, table string, keys Range, columns ...string) iter.Seq2[Row, error] {
	return tableSender(k.send).scan(ctx, table, keys, columns)
}

// Put writes the columns of rows in one step, and leaves other columns as they are.
func (k *Keyspace) Put(ctx context.Context, table string, rows ...Row) error {
	return tableSender(k.send).put(ctx, table, rows)
}

// Delete removes the named columns of a key, or all if none is named. What does
// not exist is no error.
func (k *Keyspace) Delete(ctx context.Context, table, key string, columns ...string) error {
	return tableSender(k.send).delete(ctx, table, key, columns)
}

// send is the tableSender of requests outside a transaction. It fails over, and a
// write creates the keyspace.
func (k *Keyspace) send(
	ctx context.Context, effect obigclient.Effect, args []obigclient.Arg,
) (reply obigclient.Reply, err error) {
	create := effect == obigclient.Write
	err = k.client.retryWrite(ctx, writeSize(effect, args), func(l *link) error {
		handle, err := k.handle(ctx, l, create)
		if err != nil {
			return err
		}
		args[handleArg] = obigclient.Int(handle)
		reply, err = l.Do(ctx, effect, args...)
		return err
	})
	return reply, err
}

// handle returns the link's handle of the keyspace, which it opens at first use
// and keeps for as long as the link lives.
func (k *Keyspace) handle(ctx context.Context, l *link, create bool) (int64, error) {
	l.mu.Lock()
	handle := l.keyspaces[k.name]
	l.mu.Unlock()
	if handle != 0 {
		return handle, nil
	}
	handle, err := l.OpenKeyspace(ctx, k.name, create)
	if err != nil {
		return 0, err
	}
	if handle == 0 {
		return 0, fmt.Errorf("keyspace %q %w", k.name, ErrNotFound)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if earlier := l.keyspaces[k.name]; earlier != 0 {
		// Another goroutine has opened the keyspace meanwhile.
		l.Post(obigclient.Text("KSRELEASE"), obigclient.Int(handle))
		return earlier, nil
	}
	l.keyspaces[k.name] = handle
	return handle, nil
}
