package obigclient

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

const (
	// catchUpWait leaves a node of the first release that is cut off from its cluster the
	// time to say so. It takes up to 1.5 s to miss its leader, and then waits for another.
	catchUpWait = limits.QuorumWait + 3*time.Second
	catchUpPoll = 50 * time.Millisecond
)

// identity is what a new connection has learnt of its node's history.
type identity struct {
	cluster string // empty for a node of the first release, which does not tell
	rev     int64
	// change is ErrHistoryChanged with the evidence, or nil if the node continues the
	// history that it was compared with.
	change error
}

// identify compares the node's history with known. It fails if the node answers no
// read, or is behind known and cannot show whether its cluster is too.
func (c *Conn) identify(ctx context.Context, known *History) (identity, error) {
	// Other connections may go on seeing revisions. The node's answer need only cover
	// those that were seen before it was asked.
	seen := known.seen.Load()
	id, err := c.askIdentity(ctx)
	if err != nil {
		return identity{}, err
	}
	cluster := known.cluster.Load()
	if cluster != nil && id.cluster != "" && id.cluster != *cluster {
		id.change = fmt.Errorf(
			"%w: it was restored or founded again, and its id at %s is %q, not %q",
			ErrHistoryChanged, c.addr, id.cluster, *cluster)
		return id, nil
	}
	if id.rev >= seen {
		return id, nil
	}
	// With --read-mode local, the node may only be lagging.
	id.rev, err = c.quorumRevision(ctx, seen)
	if err != nil {
		return identity{}, err
	}
	if id.rev < seen {
		id.change = fmt.Errorf(
			"%w: it was restored or rolled back, and %s is at revision %d, after %d",
			ErrHistoryChanged, c.addr, id.rev, seen)
	}
	return id, nil
}

// askIdentity takes one round trip.
func (c *Conn) askIdentity(ctx context.Context) (identity, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	clusterCall := c.Start(Read, Text("PROP"), Text("kvd.cluster"))
	rev, revErr := c.Do(ctx, Read, Text("REV"))
	cluster, clusterErr := clusterCall.Wait(ctx)
	if revErr != nil {
		return identity{}, revErr
	}
	fields := cluster.Fields()
	return identity{cluster: fields.Text(), rev: rev.Number}, clusterErr
}

// quorumRevision returns the cluster's revision, whatever the node's read mode. Only
// whether that has reached seen is of interest.
func (c *Conn) quorumRevision(ctx context.Context, seen int64) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, catchUpWait+dialTimeout)
	defer cancel()
	reply, err := c.Do(ctx, Read, Text("PROP"), Text("kvd.quorum-revision"))
	if err != nil {
		return 0, err
	}
	if fields := reply.Fields(); fields.More() {
		rev := fields.Int()
		return rev, fields.Err()
	}

	// The first release lacks that property. But a node that has answered a write has
	// applied all earlier ones.
	_, err = c.Do(ctx, Read, Text("NOOP"))
	if errors.Is(err, kverr.ErrDenied) {
		return c.awaitRevision(ctx, seen)
	}
	if err != nil {
		return 0, err
	}
	reply, err = c.Do(ctx, Read, Text("REV"))
	return reply.Number, err
}

// awaitRevision is quorumRevision for a role that may not write, on a node of the first
// release. Such a role has no request that always takes a quorum, so this gives the node
// catchUpWait to reach seen, and returns the revision that it has by then.
func (c *Conn) awaitRevision(ctx context.Context, seen int64) (int64, error) {
	// A node that is cut off ends its watches, and its revision then proves nothing.
	watch := c.Open(Drop, Text("WATCH"), Text("/ctl/name"))
	defer watch.Close()
	for start := time.Now(); time.Since(start) < catchUpWait; {
		reply, err := c.Do(ctx, Read, Text("REV"))
		if err != nil || reply.Number >= seen {
			return reply.Number, err
		}
		select {
		case <-time.After(catchUpPoll):
		case <-ctx.Done():
		}
	}
	reply, err := c.Do(ctx, Read, Text("REV"))
	if err != nil {
		return 0, err
	}
	return reply.Number, watch.Close()
}

// join makes c a connection of h.
func (c *Conn) join(h *History, id identity) {
	if id.cluster != "" {
		h.cluster.CompareAndSwap(nil, &id.cluster)
	}
	h.see(id.rev)
	c.history.Store(h)
}
