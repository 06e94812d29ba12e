package client

import (
	"container/list"
	"context"
	"errors"
	"sync"

	"kvd/proto/obig/obigclient"
)

// A node reads large writes only as fast as it stores them, and whatever is queued behind
// them on the link waits as long, check-ins included. So writes of largeWrite bytes or more
// wait in the client while uploadBytes of them are under way.
const (
	largeWrite  = 16 << 10
	uploadBytes = 16 << 20
)

// An uploadGate admits large writes in the order of their arrival. The zero value is ready.
type uploadGate struct {
	mu      sync.Mutex
	bytes   int       // of the writes that are admitted
	waiting list.List // of *upload
}

type upload struct {
	size     int
	admitted chan struct{}
}

// writeSize returns the size with which a request is passed to retryWrite. Reads never wait.
func writeSize(effect obigclient.Effect, args []obigclient.Arg) int {
	if effect == obigclient.Read {
		return 0
	}
	return obigclient.RequestSize(args)
}

// retryWrite is retry for a write of the given size, which may first wait for its turn.
// That wait does not count toward Config.Timeout.
func (c *Client) retryWrite(ctx context.Context, size int, attempt func(*link) error) error {
	if size < largeWrite {
		return c.retry(ctx, attempt)
	}
	if err := c.uploads.enter(ctx, size); err != nil {
		return err
	}
	err := c.retry(ctx, attempt)
	timedOut := errors.Is(err, ErrUnavailable) && ctx.Err() == nil
	c.uploads.leave(size, timedOut)
	return err
}

// enter waits until a write is admitted. Unless it fails, leave must follow.
func (g *uploadGate) enter(ctx context.Context, size int) error {
	u := &upload{size: size, admitted: make(chan struct{})}
	g.mu.Lock()
	place := g.waiting.PushBack(u)
	g.admitLocked(false)
	g.mu.Unlock()
	select {
	case <-u.admitted:
		return nil
	case <-ctx.Done():
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	select {
	case <-u.admitted:
		g.bytes -= size
	default:
		g.waiting.Remove(place)
	}
	g.admitLocked(false)
	return ctx.Err()
}

// leave ends a write. If that found no node in time, all that wait are admitted, so
// that they spend their timeouts together and not one after another.
func (g *uploadGate) leave(size int, timedOut bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.bytes -= size
	g.admitLocked(timedOut)
}

// admitLocked admits the writes that fit, or all. A write of any size fits by itself.
func (g *uploadGate) admitLocked(all bool) {
	for g.waiting.Len() > 0 {
		first := g.waiting.Front()
		u := first.Value.(*upload)
		fits := g.bytes == 0 || g.bytes+u.size <= uploadBytes
		if !fits && !all {
			return
		}
		g.waiting.Remove(first)
		g.bytes += u.size
		close(u.admitted)
	}
}
