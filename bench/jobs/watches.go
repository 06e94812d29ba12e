package jobs

import (
	"context"
	"fmt"
	"strings"

	"kvd/proto/obig/obigclient"
)

// nextEventIs takes a watch's next event, which must be the write of a file at a revision.
func nextEventIs(
	ctx context.Context, watch *obigclient.Stream, rev int64, path, value string,
) error {
	event, err := watch.Next(ctx)
	if err == nil {
		err = isArray(fmt.Sprint(rev), path, fmt.Sprint(rev), value)(0, event)
	}
	return request{"WATCH"}.failed(err)
}

func watchReplay(ctx context.Context, e *Env, n int) (Job, error) {
	path := e.dir + "/config"
	value := strings.Repeat("v", 32<<10)
	revs := make([]int64, n)
	write := func(int) request { return request{"SET", path, -1, value} }
	err := e.pipeline(ctx, n, write, func(i int, reply obigclient.Reply) error {
		revs[i] = reply.Number
		return isNumber(i, reply)
	})
	if err != nil {
		return Job{}, err
	}
	run := func(ctx context.Context) error {
		watch := e.open("WATCH", path, revs[0])
		defer watch.Close()
		for _, rev := range revs {
			if err := nextEventIs(ctx, watch, rev, path, value); err != nil {
				return err
			}
		}
		return nil
	}
	return Job{Run: run, Repeatable: true}, e.checkpoint(ctx)
}

// idleWatches writes files that share the watches' literal prefix, and match none of them.
func idleWatches(ctx context.Context, e *Env, n int) (Job, error) {
	watcher, err := e.connect(ctx)
	if err != nil {
		return Job{}, err
	}
	watches, err := watcher.openAll(ctx, n, func(i int) *obigclient.Stream {
		return watcher.open("WATCH", fmt.Sprintf("%s/*/key-%d", e.dir, i))
	})
	txn := request{"TXN"}
	for i := range window {
		txn = append(txn, "SET", fmt.Sprintf("%s/host-%d/load", e.dir, i), -1, "1")
	}
	run := func(ctx context.Context) error {
		_, err := e.number(ctx, txn...)
		return err
	}
	check := func(ctx context.Context) error {
		path := fmt.Sprintf("%s/host-0/key-%d", e.dir, n-1)
		rev, err := e.number(ctx, "SET", path, 0, "v")
		if err != nil {
			return err
		}
		if err := nextEventIs(ctx, watches[n-1], rev, path, "v"); err != nil {
			return err
		}
		return closeAll(watches)
	}
	return Job{Run: run, Check: check, Repeatable: true}, err
}

// idleSubscriptions gives each subscription a handle of its own. Every other one is to a prefix.
func idleSubscriptions(ctx context.Context, e *Env, n int) (Job, error) {
	listener, err := e.connect(ctx)
	if err != nil {
		return Job{}, err
	}
	handles := make([]int64, n)
	register := func(int) request { return request{"KSREGISTER", e.name} }
	err = listener.pipeline(ctx, n, register, func(i int, reply obigclient.Reply) error {
		handles[i] = reply.Number
		return isNumber(i, reply)
	})
	if err != nil {
		return Job{}, err
	}
	commands := []string{"LISTEN", "LISTENP"}
	listen := func(i int) request { return request{commands[i%2], handles[i], key(i)} }
	if err := listener.pipeline(ctx, n, listen, isOK); err != nil {
		return Job{}, err
	}
	run := func(ctx context.Context) error {
		notify := func(i int) request { return request{"NOTIFY", e.keyspace, key(n + i)} }
		return e.pipeline(ctx, window, notify, isOK)
	}
	check := func(ctx context.Context) error {
		if err := e.ok(ctx, "NOTIFY", e.keyspace, key(n-1)); err != nil {
			return err
		}
		return listener.array(ctx, []string{key(n - 1)}, "AWAIT", handles[n-1])
	}
	return Job{Run: run, Check: check, Repeatable: true}, nil
}
