package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"kvd/proto/obig/obigclient"
)

// Bounds on the pause between two attempts to find another node.
const (
	minRedialPause = 20 * time.Millisecond
	maxRedialPause = 500 * time.Millisecond
)

// failOver replaces the current link each time it turns unhealthy, until the client
// is closed. The old link serves until a better one is found, since a node that is
// only slow may be all there is.
func (c *Client) failOver() {
	var pause time.Duration
	for {
		old := c.current.Load()
		since := time.Now()
		select {
		case <-old.Unhealthy():
		case <-c.ctx.Done():
			return
		}
		// A link that failed at once keeps the back-off growing, so that a node which
		// accepts connections and drops them is not dialled in a tight loop.
		if time.Since(since) > maxRedialPause {
			pause = 0
		}
		for c.current.Load() == old {
			if err := sleepJittered(c.ctx, pause); err != nil {
				return
			}
			pause = min(max(2*pause, minRedialPause), maxRedialPause)
			c.redial(old.node + 1)
		}
		old.drain()
	}
}

// redial tries each node once, starting at position first of the list. It makes a
// link to a working node the current one, or else records why there is none.
func (c *Client) redial(first int) {
	conn, node, err := c.dialer.DialAny(c.ctx, first)
	if err != nil {
		c.dialError.Store(&err)
		return
	}
	c.dialError.Store(nil)
	c.current.Store(newLink(conn, node))
}

// retry runs attempt on the current link, and again on the next link for as long
// as it fails with ErrUnavailable. Config.Timeout counts from the first failure.
//
// If ctx is for work in one history (see obigclient.InOneHistory), the first success
// binds it, and retry fails with ErrHistoryChanged once that history has ended.
func (c *Client) retry(ctx context.Context, attempt func(*link) error) error {
	var giveUp <-chan time.Time
	for {
		l := c.current.Load()
		if err := obigclient.HistoryErr(ctx); err != nil {
			return err
		}
		err := attempt(l)
		if err == nil {
			l.History().Bind(ctx)
			return nil
		}
		if !errors.Is(err, ErrUnavailable) {
			return err
		}
		if giveUp == nil {
			giveUp = time.After(c.timeout)
		}
		if err := c.awaitNextLink(ctx, l, giveUp, err); err != nil {
			return err
		}
	}
}

// awaitNextLink asks for l, which failed with cause, to be replaced, and returns
// nil once it has been. If ctx ends or giveUp fires first, it returns why no other
// node was found, or else cause. A nil giveUp waits without limit.
func (c *Client) awaitNextLink(
	ctx context.Context, l *link, giveUp <-chan time.Time, cause error,
) error {
	l.MarkUnhealthy()
	select {
	case <-l.replaced:
		return nil
	case <-c.ctx.Done():
		return ErrClosed
	case <-ctx.Done():
	case <-giveUp:
	}
	if dialError := c.dialError.Load(); dialError != nil {
		cause = *dialError
	}
	if ctx.Err() != nil {
		return fmt.Errorf("%w (%w)", cause, ctx.Err())
	}
	return cause
}

// do sends one request, with failover.
func (c *Client) do(
	ctx context.Context, effect obigclient.Effect, args ...obigclient.Arg,
) (reply obigclient.Reply, err error) {
	err = c.retryWrite(ctx, writeSize(effect, args), func(l *link) (err error) {
		reply, err = l.Do(ctx, effect, args...)
		return err
	})
	return reply, err
}

// sleepJittered waits for between half and all of limit, so that clients which
// failed together do not retry together. It fails if ctx has ended.
func sleepJittered(ctx context.Context, limit time.Duration) error {
	select {
	case <-time.After(limit/2 + rand.N(limit/2+1)):
	case <-ctx.Done():
	}
	return ctx.Err()
}
