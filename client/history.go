package client

import (
	"context"
	"fmt"

	"kvd/proto/obig/obigclient"
)

// revision is a revision, with the history in which it has its meaning.
type revision struct {
	number  int64
	history *obigclient.History
}

// readRevision asks the cluster for its revision.
func (c *Client) readRevision(ctx context.Context) (rev revision, err error) {
	err = c.retry(ctx, func(l *link) error {
		reply, err := l.Do(ctx, obigclient.Read, obigclient.Text("REV"))
		rev = revision{number: reply.Number, history: l.History()}
		return err
	})
	if err != nil {
		return revision{}, fmt.Errorf("read the revision: %w", err)
	}
	return rev, nil
}

// historyOf returns the history from which the caller has the revision rev, as far as
// the client can tell from a bare number. It fails if that history has ended.
func (c *Client) historyOf(ctx context.Context, rev int64) (*obigclient.History, error) {
	// The cluster may have been restored between a snapshot and the watch that follows it.
	last := c.lastRead.Load()
	if last != nil && last.number == rev {
		c.lastRead.CompareAndSwap(last, nil)
		return last.history, last.history.Err()
	}
	history := c.current.Load().History()
	if history.CheckRevision(rev) == nil {
		return history, nil
	}
	// The caller may have the revision from another client, which has seen more.
	if _, err := c.readRevision(history.Within(ctx)); err != nil {
		return nil, err
	}
	return history, history.CheckRevision(rev)
}

// forCAS returns the context for a write that requires cas. A file's CAS is a revision,
// so the write must not be sent again in another history, where it could match by chance.
func (c *Client) forCAS(ctx context.Context, cas int64) context.Context {
	if cas == Missing || cas == Any {
		return ctx
	}
	return c.current.Load().History().Within(ctx)
}
