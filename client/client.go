package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"kvd/proto/obig/obigclient"
)

const (
	defaultTimeout = 15 * time.Second
	minRedialPause = 20 * time.Millisecond
	maxRedialPause = 500 * time.Millisecond
)

// Config says where a cluster is and how to get in. The zero value reaches an
// open node on this machine.
type Config struct {
	// Addrs names nodes, which are tried in order. An entry is HOST:PORT (the
	// port defaults to 12050), a comma-separated list of those, or a URI such as
	// doozer:?ca=HOST:8046&sk=SECRET. A URI's nodes, and any on port 8046, are
	// asked in doozer 0.8 for their client port.
	Addrs []string
	// Role may be empty, for whichever role has the password.
	Role string
	// Password defaults to the sk of a URI.
	Password string
	// TLS is nil for plain TCP.
	TLS *tls.Config
	// Timeout is how long a call that lost its node waits for another before it
	// fails with ErrUnavailable. The default is 15 s. Watches wait without limit.
	Timeout time.Duration
}

// Client is a connection to a cluster. It is safe for concurrent use.
type Client struct {
	dialer    *obigclient.Dialer
	timeout   time.Duration
	current   atomic.Pointer[link]
	dialError atomic.Pointer[error] // why no node was found, while none is

	ctx     context.Context // ends with Close
	cancel  context.CancelCauseFunc
	mu      sync.Mutex // orders spawn and Close
	running sync.WaitGroup
}

// Dial connects to the first node that shows a quorum, and fails if none does.
// ctx bounds only the dialling.
func Dial(ctx context.Context, config Config) (*Client, error) {
	dialer, err := obigclient.NewDialer(config.Addrs, config.Role, config.Password, config.TLS)
	if err != nil {
		return nil, err
	}
	conn, node, err := dialer.Connect(ctx)
	if err != nil {
		dialer.Close()
		return nil, err
	}
	c := &Client{dialer: dialer, timeout: config.Timeout}
	if c.timeout <= 0 {
		c.timeout = defaultTimeout
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.current.Store(newLink(conn, node))
	c.spawn(c.failOver)
	return c, nil
}

// Close ends every call, watch and snapshot. Sessions that are still open stop
// being renewed and expire some seconds later.
func (c *Client) Close() error {
	c.mu.Lock()
	c.cancel(ErrClosed)
	c.mu.Unlock()
	c.dialer.Close()
	c.running.Wait()
	return nil
}

// spawn runs a task that ends with c.ctx, unless that has ended.
func (c *Client) spawn(task func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() == nil {
		c.running.Go(task)
	}
}

// failOver replaces the link whenever it is in trouble. The old one serves until
// a better one is found, since a node that is only slow may be all there is.
func (c *Client) failOver() {
	var pause time.Duration
	for {
		old, since := c.current.Load(), time.Now()
		select {
		case <-old.Trouble():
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
	l.Distrust()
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
