package jobs

import (
	"context"
	"fmt"
	"strings"
)

// storeFiles fills the set-up's directory and has it written to the store file.
func (e *Env) storeFiles(ctx context.Context, n int) error {
	err := inChunks(n, func(first, end int) error {
		txn := request{"TXN"}
		for i := first; i < end; i++ {
			txn = append(txn, "SET", e.dir+"/"+key(i), 0, "v")
		}
		_, err := e.number(ctx, txn...)
		return err
	})
	if err != nil {
		return err
	}
	return e.checkpoint(ctx)
}

func statDirectory(ctx context.Context, e *Env, n int) (Job, error) {
	run := func(ctx context.Context) error { return e.entriesAre(ctx, e.dir, n) }
	return Job{Run: run, Repeatable: true}, e.storeFiles(ctx, n)
}

func listDirectory(ctx context.Context, e *Env, n int) (Job, error) {
	run := func(ctx context.Context) error {
		listing := e.open("GETDIR", e.dir)
		defer listing.Close()
		for i := range n {
			entry, err := listing.Next(ctx)
			if err == nil {
				err = isArray(key(i))(i, entry)
			}
			if err != nil {
				return fmt.Errorf("GETDIR entry %d: %w", i+1, err)
			}
		}
		return awaitOK(ctx, listing)
	}
	return Job{Run: run, Repeatable: true}, e.storeFiles(ctx, n)
}

// deepPaths gives each file directories of its own, which come and go with it.
func deepPaths(_ context.Context, e *Env, n int) (Job, error) {
	const files = 20
	create := request{"TXN"}
	remove := request{"TXN"}
	for i := range files {
		path := e.dir + "/" + key(i) + strings.Repeat("/d", n)
		create = append(create, "SET", path, 0, "v")
		remove = append(remove, "DEL", path, -1)
	}
	run := func(ctx context.Context) error {
		if _, err := e.number(ctx, create...); err != nil {
			return err
		}
		_, err := e.number(ctx, remove...)
		return err
	}
	check := func(ctx context.Context) error { return e.entriesAre(ctx, e.dir, 0) }
	return Job{Run: run, Check: check, Repeatable: true}, nil
}

// largeDeletes sends short requests that each move a large value to the history.
func largeDeletes(ctx context.Context, e *Env, n int) (Job, error) {
	value := strings.Repeat("v", 1<<20)
	for i := range n {
		if _, err := e.number(ctx, "SET", e.dir+"/"+key(i), 0, value); err != nil {
			return Job{}, err
		}
	}
	remove := func(i int) request { return request{"DEL", e.dir + "/" + key(i), -1} }
	run := func(ctx context.Context) error { return e.pipeline(ctx, n, remove, isOK) }
	check := func(ctx context.Context) error { return e.entriesAre(ctx, e.dir, 0) }
	return Job{Run: run, Check: check}, e.checkpoint(ctx)
}
