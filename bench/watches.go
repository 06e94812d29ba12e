package main

import (
	"context"
	"fmt"
	"iter"
	"sync"
	"sync/atomic"
	"time"
)

// An audience is a set of watchers whose keys are written in rounds. In round n,
// each key is written once, with stamp n.
type audience struct {
	data    *dataset
	size    int
	round   uint32
	waiting atomic.Int64   // watchers that have yet to see this round
	reached chan time.Time // when the last of them saw it

	ctx     context.Context // ends when a watcher fails
	end     context.CancelCauseFunc
	running sync.WaitGroup
}

// newAudience deals size watchers out over the keys and the connections. The caller must close it.
func newAudience(ctx context.Context, conns pool, data *dataset, size int) (*audience, error) {
	a := &audience{data: data, size: size, reached: make(chan time.Time, 1)}
	a.ctx, a.end = context.WithCancelCause(ctx)
	err := inParallel(ctx, size, 64, func(_ context.Context, i int) error {
		key := i % data.size()
		events, err := conns.at(i).(watcher).watch(a.ctx, data.key(key))
		if err == nil {
			a.running.Go(func() { a.end(followEvents(data, key, events, a.seen)) })
		}
		return err
	})
	if err != nil {
		a.close()
		return nil, err
	}
	return a, nil
}

func (a *audience) seen() {
	if a.waiting.Add(-1) == 0 {
		a.reached <- time.Now()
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
		if round++; stamp != round || e.rev <= rev || e.key != data.key(key) {
			return wrong("event %d of %s is write %d of %s, at revision %d after %d", round, data.key(key), stamp, e.key, e.rev, rev)
		}
		rev = e.rev
		seen()
	}
	return wrong("a watch ended")
}

// notify writes a round, and returns the time from then until every watcher has seen it.
func (a *audience) notify(ctx context.Context, conns pool) (time.Duration, error) {
	a.round++
	a.waiting.Store(int64(a.size))
	write := func(ctx context.Context, key int) error {
		_, err := conns.at(key).put(ctx, a.data.key(key), a.data.fill(a.data.newValue(), key, a.round))
		return err
	}
	var err error
	start := time.Now()
	if a.data.size() == 1 {
		err = write(ctx, 0)
	} else {
		err = inParallel(ctx, a.data.size(), 256, write)
	}
	if err != nil { // and nobody knows which events are due
		return 0, wrong("a watched write failed: %v", err)
	}
	select {
	case at := <-a.reached:
		return at.Sub(start), nil
	case <-a.ctx.Done():
		return 0, context.Cause(a.ctx)
	case <-ctx.Done():
		return 0, fmt.Errorf("%d watchers saw no event: %w", a.waiting.Load(), context.Cause(ctx))
	}
}

func (a *audience) close() {
	a.end(nil)
	a.running.Wait()
}

// fanOut has one caller on the leader write a key, and wait until t.callers watchers have seen that.
func (t trial) fanOut(ctx context.Context, conns pool) (sample, error) {
	writer, err := t.connect(ctx, onLeader, 1, t.dial)
	if err != nil {
		return sample{}, err
	}
	defer writer.close()
	a, err := newAudience(ctx, conns, newDataset("/w/", 1), t.callers)
	if err != nil {
		return sample{}, err
	}
	defer a.close()
	return t.measure(ctx, 1, t.callers, func(int) operation {
		return func(ctx context.Context) (time.Duration, error) { return a.notify(ctx, writer) }
	})
}
