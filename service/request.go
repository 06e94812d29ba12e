package service

import (
	"context"
	"slices"
	"sync"
)

// Request is a front-end's request, as the operations that wait or hold something
// see it. *wire.Request is one, and so is *BlockingRequest.
type Request interface {
	// Wait announces that the request may wait without end. An error refuses the wait.
	Wait() error
	// OnEnd has f run when the request ends, whether it was answered, cancelled
	// or cut off. If it has ended already, f runs at once. Later hooks run first.
	OnEnd(f func())
}

// BlockingRequest is the Request of a front-end that has a goroutine for each
// request. That goroutine must call End when it has sent the reply.
type BlockingRequest struct {
	mu    sync.Mutex
	ended bool
	hooks []func()
}

// Wait never refuses: the front-end bounds its goroutines, and so its waits.
func (*BlockingRequest) Wait() error { return nil }

// OnEnd implements Request.
func (r *BlockingRequest) OnEnd(f func()) {
	r.mu.Lock()
	ended := r.ended
	if !ended {
		r.hooks = append(r.hooks, f)
	}
	r.mu.Unlock()
	if ended {
		f()
	}
}

// End cancels what the request still waits for, and frees what it holds.
func (r *BlockingRequest) End() {
	r.mu.Lock()
	hooks := r.hooks
	r.hooks = nil
	r.ended = true
	r.mu.Unlock()
	for _, f := range slices.Backward(hooks) {
		f()
	}
}

// Await starts an operation and blocks until it calls done, or until ctx ends.
// The end of ctx does not take a write back, so its outcome is then unknown.
func Await[T any](ctx context.Context, start func(done func(T, error))) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	finished := make(chan outcome, 1)
	start(func(value T, err error) { finished <- outcome{value, err} })
	select {
	case o := <-finished:
		return o.value, o.err
	case <-ctx.Done():
	}
	// A select chooses at random when both are ready, and an outcome must not be lost.
	select {
	case o := <-finished:
		return o.value, o.err
	default:
		var none T
		return none, ctx.Err()
	}
}
