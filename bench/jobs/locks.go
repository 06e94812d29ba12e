package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"kvd/proto/obig/obigclient"
)

// The values of LOCK's flag.
const (
	exclusive = 0
	shared    = 1
)

// lockQueue has transactions, each with a lock of its own, queue behind an exclusive holder.
// Each commits when it is granted the lock.
func lockQueue(mode int) func(context.Context, *Env, int) (Job, error) {
	return func(ctx context.Context, e *Env, n int) (Job, error) {
		txns, err := e.begin(ctx, n+1)
		if err != nil {
			return Job{}, err
		}
		lockOwn := func(i int) request { return request{"LOCK", txns[i], exclusive, key(i)} }
		run := func(ctx context.Context) error { return e.queueAndDrain(ctx, txns, mode) }
		return Job{Run: run}, e.pipeline(ctx, n+1, lockOwn, isOK)
	}
}

// queueAndDrain queues the other transactions for the first one's lock. It commits them in the
// order of the grants, as the requests of different transactions may overtake each other.
func (e *Env) queueAndDrain(ctx context.Context, txns []int64, mode int) error {
	var waiting sync.WaitGroup
	defer waiting.Wait()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	waiters := txns[1:]
	granted := make(chan int64, len(waiters))
	_, err := e.openAll(ctx, len(waiters), func(i int) *obigclient.Stream {
		lock := e.open("LOCK", waiters[i], mode, key(0))
		waiting.Go(func() {
			if err := awaitOK(ctx, lock); err != nil {
				fail(fmt.Errorf("LOCK: %w", err))
				return
			}
			granted <- waiters[i]
		})
		return lock
	})
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	holder := txns[0]
	for range waiters {
		heldAlone := mode == exclusive || holder == txns[0]
		if heldAlone && len(granted) > 0 {
			return errors.New("a lock was granted while another transaction held it exclusively")
		}
		if err := e.ok(ctx, "COMMIT", holder); err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		select {
		case holder = <-granted:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return e.ok(ctx, "COMMIT", holder)
}

// releaseLocks commits several transactions, because one release is too quick to measure. Taking
// a lock needs a log entry, which the transactions share by taking theirs side by side.
func releaseLocks(ctx context.Context, e *Env, n int) (Job, error) {
	const holders = 10
	txns, err := e.begin(ctx, holders+1)
	if err != nil {
		return Job{}, err
	}
	run := func(ctx context.Context) error {
		for _, txn := range txns[:holders] {
			if err := e.ok(ctx, "COMMIT", txn); err != nil {
				return err
			}
		}
		return nil
	}
	check := func(ctx context.Context) error {
		retake := func(i int) request {
			return request{"LOCK", txns[holders], exclusive, key(i * n), key((i+1)*n - 1)}
		}
		return e.pipeline(ctx, holders, retake, isOK)
	}
	take := func(i int) request {
		return append(request{"LOCK", txns[i], exclusive}, keys(i*n, (i+1)*n)...)
	}
	return Job{Run: run, Check: check}, e.pipeline(ctx, holders, take, isOK)
}

// fileLockQueue hands a lock down a queue that a checkpoint has written out.
func fileLockQueue(ctx context.Context, e *Env, n int) (Job, error) {
	path := e.dir + "/lock"
	token, err := e.number(ctx, "LOCK", path)
	if err != nil {
		return Job{}, err
	}
	waiters, err := e.openAll(ctx, n, func(int) *obigclient.Stream { return e.open("LOCK", path) })
	if err != nil {
		return Job{}, err
	}
	run := func(ctx context.Context) error {
		release := func(int) request { return request{"DEL", path, -1} }
		return e.pipeline(ctx, n, release, func(i int, released obigclient.Reply) error {
			grant, err := waiters[i].Next(ctx)
			if err != nil {
				return err
			}
			if grant.Number <= token {
				return wrong(grant, fmt.Sprint("a fencing token above ", token))
			}
			token = grant.Number
			return isOK(i, released)
		})
	}
	return Job{Run: run}, e.checkpoint(ctx)
}

// endedWaiters frees a lock that only the last in its queue can still take. The ending of the
// sessions is measured too, since a server may clear the queue at either moment.
func endedWaiters(ctx context.Context, e *Env, n int) (Job, error) {
	path := e.dir + "/lock"
	if _, err := e.number(ctx, "LOCK", path); err != nil {
		return Job{}, err
	}
	var checkins []*obigclient.Stream
	waiters, err := e.openAll(ctx, n, func(i int) *obigclient.Stream {
		checkins = append(checkins, e.open("CHECKIN", e.session(i), 0))
		return e.open("ELOCK", path)
	})
	if err != nil {
		return Job{}, err
	}
	last := e.open("LOCK", path)
	if err := closeAll(checkins); err != nil {
		return Job{}, err
	}
	run := func(ctx context.Context) error {
		end := func(i int) request { return request{"DEL", sessionFile(e.session(i)), -1} }
		if err := e.pipeline(ctx, n, end, isOK); err != nil {
			return err
		}
		if err := e.ok(ctx, "DEL", path, -1); err != nil {
			return err
		}
		const noSession = 412
		for i, waiter := range waiters {
			_, err := waiter.Next(ctx)
			if err := refusedWith(noSession, err); err != nil {
				return fmt.Errorf("waiter %d: %w", i+1, err)
			}
		}
		grant, err := last.Next(ctx)
		if err != nil {
			return err
		}
		return isNumber(0, grant)
	}
	return Job{Run: run}, e.entriesAre(ctx, sessionDir, n)
}
