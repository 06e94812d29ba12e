package service

import (
	"context"
	"errors"
	"sync"
	"time"
)

// outage lets some waits go on while the node is cut off. The hub fails them like all
// others, and they start again when the outage is over. The zero value has no outage.
type outage struct {
	mu     sync.Mutex
	ctx    context.Context // of the current outage, or nil; it ends when waiting is no more use
	cancel context.CancelFunc
}

// begin starts an outage, through which waits go on for as long as limit.
func (o *outage) begin(parent context.Context, limit time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ctx, o.cancel = context.WithTimeout(parent, limit)
}

// end says that the node has a leader again.
func (o *outage) end() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.ctx != nil {
		o.cancel()
		o.ctx = nil
	}
}

// retryAfterOutage takes the error with which the hub ended or refused a wait of req, and
// reports whether the wait should go on. If so it calls retry, on another goroutine, once
// the node has a leader again or has been cut off for Config.OutageWait. If req ends
// first, retry may never be called.
func (s *Service) retryAfterOutage(req Request, err error, retry func()) bool {
	if !errors.Is(err, errCutOff) || s.ctx.Err() != nil {
		return false
	}
	s.outage.mu.Lock()
	ctx := s.outage.ctx
	isTooLong := ctx != nil && ctx.Err() != nil
	s.outage.mu.Unlock()
	switch {
	case isTooLong:
		return false
	case ctx == nil: // it is over already
		go retry()
	default:
		stop := context.AfterFunc(ctx, retry)
		req.OnEnd(func() { stop() })
	}
	return true
}
