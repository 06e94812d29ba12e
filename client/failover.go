package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"kvd/proto/obig/obigclient"
)

// failOver replaces the link whenever it is in trouble. The old one serves until
// a better one is found, since a node that is only slow may be all there is.
func (c *Client) failOver() {
	var pause time.Duration
	for {
		old, since := c.current.Load(), time.Now()
		select {
		case <-old.Unhealthy():
		case <-c.ctx.Done():
			return
		}
		if time.Since(since) > maxRedialPause {
			pause = 0
		}
		for c.current.Load() == old {
			if sleep(c.ctx, pause) != nil {
				return
			}
			pause = min(max(2*pause, minRedialPause), maxRedialPause)
			if conn, node, err := c.dialer.DialAny(c.ctx, old.node+1); err != nil {
				c.dialError.Store(&err)
			} else {
				c.dialError.Store(nil)
				c.current.Store(newLink(conn, node))
			}
		}
		old.retire()
	}
}

// retry runs attempt, and again on the next link for as long as it is ErrUnavailable.
func (c *Client) retry(ctx context.Context, attempt func(*link) error) error {
	var giveUp <-chan time.Time
	for {
		l := c.current.Load()
		err := attempt(l)
		if err == nil || !errors.Is(err, ErrUnavailable) {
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

// awaitNextLink returns nil once l, which failed with cause, has been replaced.
func (c *Client) awaitNextLink(ctx context.Context, l *link, giveUp <-chan time.Time, cause error) error {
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

func (c *Client) do(ctx context.Context, effect obigclient.Effect, args ...obigclient.Arg) (reply obigclient.Reply, err error) {
	err = c.retry(ctx, func(l *link) (err error) {
		reply, err = l.Do(ctx, effect, args...)
		return err
	})
	return reply, err
}

// sleep waits for between half and all of limit, so that clients spread out.
func sleep(ctx context.Context, limit time.Duration) error {
	select {
	case <-time.After(limit/2 + rand.N(limit/2+1)):
	case <-ctx.Done():
	}
	return ctx.Err()
}
