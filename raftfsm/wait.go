package raftfsm

import (
	"context"
	"time"
)

// NextTick returns a channel that fires at the next multiple of period on the
// clock. Loops that wait on it wake together, which keeps an idle node cheap.
func NextTick(period time.Duration) <-chan time.Time {
	return time.After(period - time.Duration(time.Now().UnixNano())%period)
}

// awaitTick waits for NextTick, or returns the error of ctx if that ends first.
func awaitTick(ctx context.Context, period time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-NextTick(period):
		return nil
	}
}

// sleep waits for d, or returns the error of ctx if that ends first.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// awaitError returns what answer yields, or the error of ctx if that ends first.
func awaitError(ctx context.Context, answer <-chan error) error {
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// signal wakes the goroutine that waits on a channel with a buffer of one. It never blocks.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
