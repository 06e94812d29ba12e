package jobs

import (
	"context"
	"fmt"
)

// table is the table of a job that needs only one.
const table = "t"

// storeRows loads the table and has it written to the store file.
func (e *Env) storeRows(ctx context.Context, n int) error {
	if err := e.loadRows(ctx, table, n); err != nil {
		return err
	}
	return e.checkpoint(ctx)
}

func (e *Env) tableIsEmpty(ctx context.Context) error {
	return e.firstKeyIs(ctx, e.keyspace, table)
}

// A taker reads the table's first row, which must be want, and deletes it.
type taker func(ctx context.Context, e *Env, handle int64, want string) error

func takeRow(ctx context.Context, e *Env, handle int64, want string) error {
	if err := e.firstKeyIs(ctx, handle, table, want); err != nil {
		return err
	}
	return e.ok(ctx, "KDEL", handle, table, want)
}

func takeRowAtSnapshot(ctx context.Context, e *Env, handle int64, want string) error {
	txn, err := e.number(ctx, "BEGIN", handle, "RR")
	if err != nil {
		return err
	}
	if err := takeRow(ctx, e, txn, want); err != nil {
		return err
	}
	return e.ok(ctx, "COMMIT", txn)
}

func tableQueue(take taker) func(context.Context, *Env, int) (Job, error) {
	return func(ctx context.Context, e *Env, n int) (Job, error) {
		run := func(ctx context.Context) error {
			for i := range n {
				if err := take(ctx, e, e.keyspace, key(i)); err != nil {
					return err
				}
			}
			return nil
		}
		return Job{Run: run, Check: e.tableIsEmpty}, e.storeRows(ctx, n)
	}
}

// deleteHead stores n+1 rows, and deletes all but the last.
func (e *Env) deleteHead(ctx context.Context, n int) error {
	if err := e.storeRows(ctx, n+1); err != nil {
		return err
	}
	return inChunks(n, func(first, end int) error {
		return e.ok(ctx, append(request{"KDEL", e.keyspace, table}, keys(first, end)...)...)
	})
}

// headRead is the read of a queue on its own, with no write's cost to hide behind.
func headRead(ctx context.Context, e *Env, n int) (Job, error) {
	run := func(ctx context.Context) error { return e.firstKeyIs(ctx, e.keyspace, table, key(n)) }
	return Job{Run: run, Repeatable: true}, e.deleteHead(ctx, n)
}

// headReadAtSnapshot takes its snapshot with the first read, so after the deletions.
func headReadAtSnapshot(ctx context.Context, e *Env, n int) (Job, error) {
	txn, err := e.number(ctx, "BEGIN", e.keyspace, "RR")
	if err != nil {
		return Job{}, err
	}
	run := func(ctx context.Context) error { return e.firstKeyIs(ctx, txn, table, key(n)) }
	return Job{Run: run, Repeatable: true}, e.deleteHead(ctx, n)
}

func rangeDelete(ctx context.Context, e *Env, n int) (Job, error) {
	run := func(ctx context.Context) error {
		if err := e.ok(ctx, "KDELRANGE", e.keyspace, table, nil, nil, 0); err != nil {
			return err
		}
		return e.tableIsEmpty(ctx)
	}
	return Job{Run: run, Checkpoint: true}, e.storeRows(ctx, n)
}

func oldSnapshotRead(ctx context.Context, e *Env, n int) (Job, error) {
	if err := e.ok(ctx, putRow(e.keyspace, table, key(n))...); err != nil {
		return Job{}, err
	}
	txn, err := e.number(ctx, "BEGIN", e.keyspace, "RR")
	if err != nil {
		return Job{}, err
	}
	read := func(ctx context.Context) error { return e.firstKeyIs(ctx, txn, table, key(n)) }
	// The first read takes the snapshot.
	if err := read(ctx); err != nil {
		return Job{}, err
	}
	return Job{Run: read, Repeatable: true}, e.storeRows(ctx, n)
}

func tableSize(ctx context.Context, e *Env, n int) (Job, error) {
	want := int64(n * (len(key(0)) + len("c") + len(key(0))))
	run := func(ctx context.Context) error {
		size, err := e.number(ctx, "TSIZE", e.keyspace, table)
		if err == nil && size != want {
			return fmt.Errorf("TSIZE: got %d, want %d", size, want)
		}
		return err
	}
	return Job{Run: run, Repeatable: true}, e.storeRows(ctx, n)
}
