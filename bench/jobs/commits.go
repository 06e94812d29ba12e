package jobs

import (
	"context"
)

// commits is how many watching transactions a job commits.
const commits = 1000

func commitWatchingKey(ctx context.Context, e *Env, n int) (Job, error) {
	job, err := watchedCommits(ctx, e, "KWATCH", key(0))
	if err != nil {
		return Job{}, err
	}
	if err := e.loadRows(ctx, "unrelated", n); err != nil {
		return Job{}, err
	}
	return job, e.checkpoint(ctx)
}

func commitWatchingPrefix(ctx context.Context, e *Env, n int) (Job, error) {
	if err := e.storeRows(ctx, n); err != nil {
		return Job{}, err
	}
	return watchedCommits(ctx, e, "PWATCH", "k")
}

// watchedCommits opens transactions that each watch something which covers the table's first
// key, and write to another table. The job commits all but one. That one must then fail after a
// write to the key, which shows that the watches were in force.
func watchedCommits(ctx context.Context, e *Env, command, watched string) (Job, error) {
	txns, err := e.begin(ctx, commits+1)
	if err != nil {
		return Job{}, err
	}
	watch := func(i int) request { return request{command, txns[i], table, watched} }
	if err := e.pipeline(ctx, len(txns), watch, isOK); err != nil {
		return Job{}, err
	}
	job := Job{
		Run: func(ctx context.Context) error {
			commit := func(i int) request { return request{"COMMIT", txns[i]} }
			return e.pipeline(ctx, commits, commit, isOK)
		},
		Check: func(ctx context.Context) error {
			if err := e.ok(ctx, putRow(e.keyspace, table, key(0))...); err != nil {
				return err
			}
			const conflict = 502
			return refusedWith(conflict, e.ok(ctx, "COMMIT", txns[commits]))
		},
	}
	write := func(i int) request { return putRow(txns[i], "results", key(i)) }
	return job, e.pipeline(ctx, len(txns), write, isOK)
}

// largeCommit commits a transaction that already holds its writes.
func largeCommit(ctx context.Context, e *Env, n int) (Job, error) {
	txns, err := e.begin(ctx, 1)
	if err != nil {
		return Job{}, err
	}
	job := Job{
		Run: func(ctx context.Context) error { return e.ok(ctx, "COMMIT", txns[0]) },
		Check: func(ctx context.Context) error {
			last := key(n - 1)
			return e.array(ctx, []string{last}, "KGETRANGE", e.keyspace, table, 1, last, nil, 0)
		},
		Checkpoint: true,
	}
	return job, e.putRows(ctx, txns[0], table, n)
}
