package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"kvd/internal/kverr"
	"kvd/proto/obig/obigclient"
)

// Bounds on the pause before Update runs a transaction again.
const (
	minConflictPause = time.Millisecond
	maxConflictPause = 200 * time.Millisecond
)

// Tx is a transaction over the tables of one keyspace. Its reads see its own
// writes. It is for one goroutine, until the function that was given it returns.
type Tx struct {
	link     *link
	handle   int64
	writable bool
	err      error // the first failure, or ErrClosed at the end; only ABORT follows it
}

// Update runs fn in a transaction and commits it, unless fn or one of its calls
// on the Tx fails. If another commit changed something that fn read, or there was
// a deadlock, or the node was lost before the commit, it runs fn again, until ctx
// ends. So transactions that write are serializable, and fn should have no other effects.
// If the cluster was restored since fn first ran, Update fails with ErrHistoryChanged.
//
// Reads see the latest commits, so a run that is going to be repeated, or that
// writes nothing, may see a mix of states. To only read, use [Keyspace.View].
func (k *Keyspace) Update(ctx context.Context, fn func(*Tx) error) error {
	ctx = obigclient.InOneHistory(ctx)
	for pause := minConflictPause; ; pause = min(2*pause, maxConflictPause) {
		var fnErr error // kept apart, so that a failure of fn's own is never retried
		err := k.client.retry(ctx, func(l *link) error {
			tx, err := k.begin(ctx, l, true)
			if err != nil {
				return err
			}
			defer tx.abort()
			l.History().Bind(ctx)
			fnErr = fn(tx)
			if tx.err != nil || fnErr != nil {
				return tx.err
			}
			return tx.commit(ctx)
		})
		if err == nil {
			return fnErr
		}
		if !errors.Is(err, kverr.ErrConflict) && !errors.Is(err, kverr.ErrDeadlock) {
			return failed("update keyspace", k.name, err)
		}
		if err := sleepJittered(ctx, pause); err != nil {
			return failed("update keyspace", k.name, err)
		}
	}
}

// View runs fn once, in a transaction that cannot write and that sees one state
// of the keyspace for up to an hour, or less if very much is overwritten meanwhile.
func (k *Keyspace) View(ctx context.Context, fn func(*Tx) error) error {
	var tx *Tx
	borrowed, err := k.client.borrow(ctx, func(l *link) (err error) {
		tx, err = k.begin(ctx, l, false)
		return err
	})
	if err != nil {
		return err
	}
	defer k.client.giveBack(borrowed)
	defer tx.abort()
	return fn(tx)
}

// begin starts a transaction on l. A writable one creates the keyspace.
func (k *Keyspace) begin(ctx context.Context, l *link, writable bool) (*Tx, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	handle, err := k.handle(ctx, l, writable)
	if err != nil {
		return nil, err
	}
	isolation := "RR" // repeatable read: all reads see one snapshot
	if writable {
		// A watch sees only the changes that follow it, and would miss those since a
		// snapshot. So a transaction that writes uses read committed.
		isolation = "RC"
	}
	// The reply is awaited even if ctx ends, since a transaction whose handle is never
	// learnt stays open for good. The wait is short: the node needs no peer to answer.
	reply, err := l.Do(context.WithoutCancel(ctx), obigclient.Read,
		obigclient.Text("BEGIN"), obigclient.Int(handle), obigclient.Text(isolation))
	return &Tx{link: l, handle: reply.Number, writable: writable}, err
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
	if effect == obigclient.Write && !tx.writable {
		return obigclient.Reply{}, fmt.Errorf("%w: a View only reads", ErrDenied)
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

// watch makes the commit fail if what is about to be read changes. subject is a key
// for KWATCH, and a prefix of keys for PWATCH.
func (tx *Tx) watch(ctx context.Context, command, table, subject string) error {
	if !tx.writable {
		return nil
	}
	args := tableRequest(command, table, 1)
	args = append(args, obigclient.Text(subject))
	_, err := tx.send(ctx, obigclient.Write, args)
	return failed("read table", table, err)
}

// Get is [Keyspace.Get] in the transaction.
func (tx *Tx) Get(ctx context.Context, table, key string, columns ...string) (Row, error) {
	if err := tx.watch(ctx, "KWATCH", table, key); err != nil {
		return Row{Key: key}, err
	}
	return tableSender(tx.send).get(ctx, table, key, columns)
}

// Scan is [Keyspace.Scan] in the transaction. In an Update it counts as a read
// of every key that starts with what the two bounds have in common.
func (tx *Tx) Scan(ctx context.Context, table string, keys Range, columns ...string) iter.Seq2[Row, error] {
	common := 0
	for common < min(len(keys.From), len(keys.To)) && keys.From[common] == keys.To[common] {
		common++
	}
	return func(yield func(Row, error) bool) {
		if err := tx.watch(ctx, "PWATCH", table, keys.From[:common]); err != nil {
			yield(Row{}, err)
			return
		}
		tableSender(tx.send).scan(ctx, table, keys, columns)(yield)
	}
}

// Put is [Keyspace.Put] in the transaction.
func (tx *Tx) Put(ctx context.Context, table string, rows ...Row) error {
	return tableSender(tx.send).put(ctx, table, rows)
}

// Delete is [Keyspace.Delete] in the transaction.
func (tx *Tx) Delete(ctx context.Context, table, key string, columns ...string) error {
	return tableSender(tx.send).delete(ctx, table, key, columns)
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
