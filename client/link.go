package client

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"kvd/proto/obig/obigclient"
)

// maxSpareLinks bounds the idle links that are kept for the next borrower.
const maxSpareLinks = 4

// link is a connection, with the state that the node keeps for it.
//
// Calls share the client's current link. A walk, a snapshot or a view borrows
// another to the same node: a slow consumer can then hold back the node's
// sending without holding up other calls, and a long read outlives an election.
type link struct {
	*obigclient.Conn
	node     int           // the node's position in the dialer's list
	replaced chan struct{} // closed once the client has another current link

	// mu guards the fields below. It also keeps a check-in and the write that it is
	// for together (see Session.sendAs), and is taken before Session.mu.
	mu        sync.Mutex
	keyspaces map[string]int64 // the open handles, by name
	spares    []*link          // idle links to the same node
}

func newLink(conn *obigclient.Conn, node int) *link {
	return &link{
		Conn:      conn,
		node:      node,
		replaced:  make(chan struct{}),
		keyspaces: map[string]int64{},
	}
}

// drain takes a link that has been replaced out of service. Its writes in flight
// may still be answered, and links that are borrowed stay open.
func (l *link) drain() {
	close(l.replaced)
	l.Drain()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, spare := range l.spares {
		spare.Close()
	}
	l.spares = nil
}

// borrow returns a link for the caller's sole use, on which begin has succeeded.
// It fails over as other calls do. The caller must pass the link to giveBack.
func (c *Client) borrow(ctx context.Context, begin func(*link) error) (*link, error) {
	var borrowed *link
	err := c.retry(ctx, func(shared *link) error {
		// The node may have hung while the client was idle. A call on the shared link
		// finds that out sooner than a dial would.
		if _, err := shared.Do(ctx, obigclient.Read, obigclient.Text("REV")); err != nil {
			return err
		}
		l, err := c.spareOrDial(ctx, shared)
		if err != nil {
			return err
		}
		if err := begin(l); err != nil {
			l.Close()
			return err
		}
		borrowed = l
		return nil
	})
	return borrowed, err
}

// spareOrDial returns another link to the node of shared. A failure to dial is
// ErrUnavailable, so that the caller fails over, unless the node refused the login.
func (c *Client) spareOrDial(ctx context.Context, shared *link) (*link, error) {
	if spare := shared.takeSpare(); spare != nil {
		return spare, nil
	}
	conn, err := c.dialer.DialWithin(ctx, shared.node, shared.History())
	switch {
	case err == nil:
		return newLink(conn, shared.node), nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, ErrDenied):
		return nil, err
	}
	return nil, fmt.Errorf("%w: %s: %s", ErrUnavailable, shared.Addr(), err.Error())
}

// takeSpare returns an idle link that still works, or nil.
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

// giveBack keeps a borrowed link as a spare if the client is still on its node,
// and otherwise closes it.
func (c *Client) giveBack(borrowed *link) {
	l := c.current.Load()
	l.mu.Lock()
	defer l.mu.Unlock()
	sameNode := l.node == borrowed.node && l.History() == borrowed.History()
	if !sameNode || l.Err() != nil || len(l.spares) >= maxSpareLinks {
		borrowed.Close()
		return
	}
	l.spares = append(l.spares, borrowed)
}
