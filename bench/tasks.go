package main

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// inParallel runs task for each of 0 to n-1, at most workers at a time, and stops at
// the first error.
func inParallel(
	ctx context.Context, n, workers int, task func(ctx context.Context, i int) error,
) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var next atomic.Int64
	var running sync.WaitGroup
	for range workers {
		running.Go(func() {
			for ctx.Err() == nil {
				i := int(next.Add(1)) - 1
				if i >= n {
					return
				}
				if err := task(ctx, i); err != nil {
					fail(err)
				}
			}
		})
	}
	running.Wait()
	return context.Cause(ctx)
}

// expiring is a context that ends after d but has no deadline. gRPC would send a
// deadline along, and etcd would then set a timer for each request.
func expiring(ctx context.Context, d time.Duration) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	timer := time.AfterFunc(d, func() { cancel(errors.New("timed out")) })
	return ctx, func(cause error) {
		timer.Stop()
		cancel(cause)
	}
}
