package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"kvd/proto/obig/obigclient"
)

const maxSpareLinks = 4

// link is a connection, with what the node remembers about it.
//
// Calls share the client's current link. A walk, a snapshot or a view borrows
// another to the same node: a slow consumer can then hold back the node's
// sending without holding up other calls, and a long read outlives an election.
type link struct {
	*obigclient.Conn
	node     int
	replaced chan struct{}

	mu        sync.Mutex       // also keeps a check-in and the write it is for together
	keyspaces map[string]int64 // handles
	spares    []*link
}

func newLink(conn *obigclient.Conn, node int) *link {
	return &link{Conn: conn, node: node, replaced: make(chan struct{}), keyspaces: map[string]int64{}}
}

func (l *link) retire() {
	close(l.replaced)
	l.Drain()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, spare := range l.spares {
		spare.Close()
	}
	l.spares = nil
}

// borrow returns a link of the caller's own, on which begin has succeeded. The
// caller must give it back.
func (c *Client) borrow(ctx context.Context, begin func(*link) error) (own *link, err error) {
	err = c.retry(ctx, func(l *link) error {
		// The node may have hung while the link was idle. A call on it finds that out soonest.
		if _, err := l.Do(ctx, obigclient.Read, obigclient.Text("REV")); err != nil {
			return err
		}
		if own = l.takeSpare(); own == nil {
			conn, err := c.dialer.Dial(ctx, l.node)
			if err != nil && !errors.Is(err, ErrDenied) {
				err = fmt.Errorf("%w: %s: %s", ErrUnavailable, l.Addr(), err.Error())
			}
			if err != nil {
				return cmp.Or(ctx.Err(), err)
			}
			own = newLink(conn, l.node)
		}
		err := begin(own)
		if err != nil {
			own.Close()
		}
		return err
	})
	return own, err
}

func (l *link) takeSpare() *link {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.spares) > 0 {
		spare := l.spares[len(l.spares)-1]
		l.spares = l.spares[:len(l.spares)-1]
		if spare.Err() == nil {
			return spare
		}
	}
	return nil
}

func (c *Client) giveBack(own *link) {
	l := c.current.Load()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.node == own.node && l.Err() == nil && len(l.spares) < maxSpareLinks {
		l.spares = append(l.spares, own)
	} else {
		own.Close()
	}
}
