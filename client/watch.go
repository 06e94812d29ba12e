package client

import (
	"context"
	"errors"
	"iter"

	"kvd/proto/obig/obigclient"
)

// Event is one change to one file.
type Event struct {
	// Rev is the change's revision, and the file's new CAS unless it was deleted.
	Rev     int64
	Path    string
	Value   []byte
	Deleted bool
}

// Watch yields every change to the files that match a glob, in order and once
// each, starting at revision from. If from is 0, it starts with the first change
// after the call to Watch, however much later the loop begins.
//
// A watch resumes by itself on another node, and a slow loop catches up from the
// server's history. The last thing yielded is an error: the context's, ErrClosed,
// ErrCompacted if the history no longer has the next change, or ErrHistoryChanged if
// the cluster has been restored.
func (c *Client) Watch(ctx context.Context, glob string, from int64) iter.Seq2[Event, error] {
	after, startErr := c.watchStart(ctx, from)
	return func(yield func(Event, error) bool) {
		err := startErr
		if err == nil {
			yieldEvent := func(event Event) bool { return yield(event, nil) }
			err = c.watch(after.history.Within(ctx), glob, after.number+1, yieldEvent)
		}
		if err != nil {
			yield(Event{}, failed("watch", glob, err))
		}
	}
}

// watchStart returns the revision after which a watch from from begins.
func (c *Client) watchStart(ctx context.Context, from int64) (revision, error) {
	if from <= 0 {
		return c.readRevision(ctx)
	}
	history, err := c.historyOf(ctx, from-1)
	return revision{number: from - 1, history: history}, err
}

// watch calls yield with each change from revision from on. It resumes after a lost
// node or an overflow, and returns nil only once yield has returned false. ctx must
// be bound to the history of from.
func (c *Client) watch(ctx context.Context, glob string, from int64, yield func(Event) bool) error {
	for {
		l := c.current.Load()
		if err := obigclient.HistoryErr(ctx); err != nil {
			return err
		}
		err := l.watch(ctx, glob, &from, yield)
		switch {
		case errors.Is(err, obigclient.ErrOverflow):
			// The consumer was slow. The next request reads on from the node's history.
		case errors.Is(err, ErrUnavailable):
			if err := c.awaitNextLink(ctx, l, nil, err); err != nil {
				return err
			}
		default:
			return err
		}
	}
}

// watch runs one WATCH request, from revision *next on. It moves *next past every
// revision that it has dealt with, so that another request can resume there.
func (l *link) watch(ctx context.Context, glob string, next *int64, yield func(Event) bool) error {
	stream := l.Open(obigclient.Drop,
		obigclient.Text("WATCH"), obigclient.Text(glob), obigclient.Int(*next))
	defer stream.Close()
	for {
		reply, err := stream.Next(ctx)
		if err != nil {
			// Skip the revisions that are known to hold no match. A quiet watch would
			// otherwise resume from one that has long left the history.
			*next = max(*next, stream.Watched()+1)
			return err
		}
		event, err := decodeEvent(reply)
		if err != nil {
			return err
		}
		*next = event.Rev + 1
		if !yield(event) {
			return nil
		}
	}
}

func decodeEvent(reply obigclient.Reply) (Event, error) {
	fields := reply.Fields()
	var event Event
	event.Rev = fields.Int()
	event.Path = fields.Text()
	cas := fields.Int()
	event.Deleted = cas == Missing
	event.Value = fields.Bytes()
	return event, fields.Err()
}
