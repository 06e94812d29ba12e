package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"kvd/proto/obig/obigclient"
)

// txMode says how a transaction reads, and whether it may write.
type txMode int

const (
	viewing txMode = iota // reads a snapshot, and refuses writes
	watched               // reads the latest commits, and watches what it reads
	trial                 // reads a snapshot, and takes writes but never commits them
)

// Tx is a transaction over the tables of one keyspace. Its reads see its own
// writes. It is for one goroutine, until the function that was given it returns.
type Tx struct {
	link    *link
	handle  int64
	mode    txMode
	watches watchSet
	reads   int   // the requests that have looked at committed data
	wrote   bool  // the node has a write, so its commit will check the watches
	err     error // the first failure, or ErrClosed at the end; only ABORT follows it
}

// View runs fn once, in a transaction that cannot write and that sees one state
// of the keyspace for up to an hour, or less if very much is overwritten meanwhile.
func (k *Keyspace) View(ctx context.Context, fn func(*Tx) error) error {
	var tx *Tx
	borrowed, err := k.client.borrow(ctx, func(l *link) (err error) {
		tx, err = k.begin(ctx, l, viewing)
		return err
	})
	if err != nil {
		return err
	}
	defer k.client.giveBack(borrowed)
	defer tx.abort()
	return fn(tx)
}

// begin starts a transaction on l. One that may write creates the keyspace.
func (k *Keyspace) begin(ctx context.Context, l *link, mode txMode) (*Tx, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	handle, err := k.handle(ctx, l, mode != viewing)
	if err != nil {
		return nil, err
	}
	isolation := "RR" // repeatable read: all reads see one snapshot
	if mode == watched {
		// A watch sees only the changes that follow it, and would miss those since a
		// snapshot. So a transaction that watches uses read committed.
		isolation = "RC"
	}
	// The reply is awaited even if ctx ends, since a transaction whose handle is never
	// learnt stays open for good. The wait is short: the node needs no peer to answer.
	reply, err := l.Do(context.WithoutCancel(ctx), obigclient.Read,
		obigclient.Text("BEGIN"), obigclient.Int(handle), obigclient.Text(isolation))
	return &Tx{link: l, handle: reply.Number, mode: mode, watches: newWatchSet()}, err
}

func (tx *Tx) commit(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	// From here on abort does nothing, so the COMMIT must be sent. Do would not send
	// it if ctx had just ended.
	tx.err = ErrClosed
	call := tx.link.Start(obigclient.Write, obigclient.Text("COMMIT"), obigclient.Int(tx.handle))
	_, err := call.Wait(ctx)
	return err
}

// abort discards the transaction, unless it has been committed or aborted.
func (tx *Tx) abort() {
	if !errors.Is(tx.err, ErrClosed) {
		tx.link.Post(obigclient.Text("ABORT"), obigclient.Int(tx.handle))
		tx.err = ErrClosed
	}
}

// send is the tableSender of a transaction. It sends even a write as a read: until
// the commit, a write is only in the node's memory and ends with the connection, so
// its outcome is never unknown.
func (tx *Tx) send(
	ctx context.Context, effect obigclient.Effect, args []obigclient.Arg,
) (obigclient.Reply, error) {
	if tx.err != nil {
		return obigclient.Reply{}, tx.err
	}
	if effect == obigclient.Write && tx.mode == viewing {
		return obigclient.Reply{}, fmt.Errorf("%w: a View only reads", ErrDenied)
	}
	if effect == obigclient.Read {
		tx.reads++
	}
	args[handleArg] = obigclient.Int(tx.handle)
	reply, err := tx.link.Do(ctx, obigclient.Read, args...)
	if errors.Is(err, ErrOutcomeUnknown) {
		err = fmt.Errorf("%w: %s did not confirm a lock", ErrUnavailable, tx.link.Addr())
	}
	// A read that is too large does not fail the transaction, since a scan then asks for less.
	if effect == obigclient.Write || !errors.Is(err, ErrTooLarge) {
		tx.err = err
	}
	return reply, err
}

// Get is [Keyspace.Get] in the transaction.
func (tx *Tx) Get(ctx context.Context, table, key string, columns ...string) (Row, error) {
	if err := tx.watchKey(ctx, table, key); err != nil {
		return Row{Key: key}, err
	}
	return tableSender(tx.send).get(ctx, table, key, columns)
}

// Scan is [Keyspace.Scan] in the transaction. In an Update it counts as a read
// of every key that starts with what the two bounds have in common.
func (tx *Tx) Scan(ctx context.Context, table string, keys Range, columns ...string) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		if err := tx.watchPrefix(ctx, table, commonPrefix(keys.From, keys.To)); err != nil {
			yield(Row{}, err)
			return
		}
		tableSender(tx.send).scan(ctx, table, keys, columns)(yield)
	}
}

// Put is [Keyspace.Put] in the transaction.
func (tx *Tx) Put(ctx context.Context, table string, rows ...Row) error {
	if slices.ContainsFunc(rows, func(r Row) bool { return len(r.Columns) > 0 }) {
		tx.wrote = true
	}
	return tableSender(tx.send).put(ctx, table, rows)
}

// Delete is [Keyspace.Delete] in the transaction. Deleting a whole row counts as a read
// of it. Past some 10,000 rows that were not read before, the further ones count as a read
// of every key that starts with what their keys have in common.
func (tx *Tx) Delete(ctx context.Context, table, key string, columns ...string) error {
	if len(columns) == 0 {
		return tx.deleteRow(ctx, table, key)
	}
	tx.wrote = true
	return tableSender(tx.send).delete(ctx, table, key, columns)
}

// deleteRow has the node delete the columns that the row has now. The watch keeps one
// that is added later from outliving the commit.
func (tx *Tx) deleteRow(ctx context.Context, table, key string) error {
	if err := tx.watchDeletedKey(ctx, table, key); err != nil {
		return err
	}
	tx.reads++
	err := tableSender(tx.send).delete(ctx, table, key, nil)
	if err != nil || tx.wrote {
		return err
	}
	// A missing row leaves the node no write, and a commit without one checks no watch.
	// Deleting a column by name is always a write, and here changes nothing more.
	return tx.Delete(ctx, table, key, "")
}

// Lock waits for exclusive use of names, until the transaction ends. Updates that
// often collide can take a lock before they read, to queue instead of repeating.
func (tx *Tx) Lock(ctx context.Context, names ...string) error {
	notShared := obigclient.Int(0)
	args := []obigclient.Arg{obigclient.Text("LOCK"), obigclient.Nil(), notShared}
	args = obigclient.AppendTexts(args, names)
	if _, err := tx.send(ctx, obigclient.Write, args); err != nil {
		return fmt.Errorf("lock %q: %w", names, err)
	}
	return nil
}
