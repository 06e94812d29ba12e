package main

import (
	"context"
	"fmt"
	"iter"
	"sync"
	"sync/atomic"
	"time"
)

// A watcherSet is a set of watchers whose keys are written in rounds. In round n,
// each key is written once, with stamp n.
type watcherSet struct {
	data    *dataset
	size    int
	round   uint32
	waiting atomic.Int64   // watchers that have yet to see this round
	reached chan time.Time // when the last of them saw it

	ctx     context.Context // ends when a watcher fails
	end     context.CancelCauseFunc
	running sync.WaitGroup
}

// startWatchers spreads size watchers over the keys and the connections. The caller
// must close the set.
func startWatchers(ctx context.Context, conns pool, data *dataset, size int) (*watcherSet, error) {
	ws := &watcherSet{data: data, size: size, reached: make(chan time.Time, 1)}
	ws.ctx, ws.end = context.WithCancelCause(ctx)
	err := inParallel(ctx, size, 64, func(_ context.Context, i int) error {
		key := i % data.size()
		events, err := conns.at(i).(watcher).watch(ws.ctx, data.key(key))
		if err != nil {
			return err
		}
		ws.running.Go(func() { ws.end(followEvents(data, key, events, ws.seen)) })
		return nil
	})
	if err != nil {
		ws.close()
		return nil, err
	}
	return ws, nil
}

func (ws *watcherSet) seen() {
	left := ws.waiting.Add(-1)
	if left == 0 {
		ws.reached <- time.Now()
	}
}

// followEvents calls seen for each round's event, until one is missing, repeated or out of order.
func followEvents(data *dataset, key int, events iter.Seq2[entry, error], seen func()) error {
	var round uint32
	var rev int64
	for e, err := range events {
		if err != nil {
			return wrong("a watch ended: %v", err)
		}
		stamp, err := data.stampOf(key, e.value)
		if err != nil {
			return err
		}
		round++
		if stamp != round || e.rev <= rev || e.key != data.key(key) {
			return wrong("event %d of %s is write %d of %s, at revision %d after %d",
				round, data.key(key), stamp, e.key, e.rev, rev)
		}
		rev = e.rev
		seen()
	}
	return wrong("a watch ended")
}

// notify writes a round, and returns the time from then until every watcher has seen it.
func (ws *watcherSet) notify(ctx context.Context, conns pool) (time.Duration, error) {
	ws.round++
	ws.waiting.Store(int64(ws.size))
	write := func(ctx context.Context, key int) error {
		value := ws.data.fill(ws.data.newValue(), key, ws.round)
		_, err := conns.at(key).put(ctx, ws.data.key(key), value)
		return err
	}
	var err error
	start := time.Now()
	if ws.data.size() == 1 {
		err = write(ctx, 0)
	} else {
		err = inParallel(ctx, ws.data.size(), 256, write)
	}
	if err != nil {
		// The run cannot go on, since it is unknown which events are still to come.
		return 0, wrong("a watched write failed: %v", err)
	}
	select {
	case at := <-ws.reached:
		return at.Sub(start), nil
	case <-ws.ctx.Done():
		return 0, context.Cause(ws.ctx)
	case <-ctx.Done():
		left := ws.waiting.Load()
		return 0, fmt.Errorf("%d watchers saw no event: %w", left, context.Cause(ctx))
	}
}

func (ws *watcherSet) close() {
	ws.end(nil)
	ws.running.Wait()
}

// fanOut measures the time from a write on the leader until t.callers watchers have seen it.
func (t trial) fanOut(ctx context.Context, conns pool) (sample, error) {
	writer, err := t.connect(ctx, onLeader, 1, t.dial)
	if err != nil {
		return sample{}, err
	}
	defer writer.close()
	ws, err := startWatchers(ctx, conns, newDataset("/w/", 1), t.callers)
	if err != nil {
		return sample{}, err
	}
	defer ws.close()
	return t.measure(ctx, 1, t.callers, func(int) operation {
		return func(ctx context.Context) (time.Duration, error) { return ws.notify(ctx, writer) }
	})
}
