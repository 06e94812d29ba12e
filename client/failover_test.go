package client_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"kvd/client"
	"kvd/internal/testutil"
)

func TestDialSkipsNodesThatAreDownOrHung(t *testing.T) {
	t.Parallel()
	node := ownNode(t)
	down, hung := newRelay(t, node), newRelay(t, node)
	down.crash()
	hung.freeze()
	set(t, dial(t, down.addr()+", "+hung.addr(), node), "/file", "")
}

func TestWriteWhoseAnswerIsLostIsReportedAndNotRepeated(t *testing.T) {
	t.Parallel()
	node := ownNode(t)
	first, witness := newRelay(t, node), dial(t, node)
	c := dial(t, first.addr(), node)
	changes := pull(t, witness.Watch(t.Context(), "/file", 0))

	first.dropReplies()
	outcome := make(chan error)
	go func() { outcome <- errOf(c.Set(t.Context(), "/file", client.Any, []byte("once"))) }()
	testutil.Must(t, errOf(changes()))
	first.crash()
	wantError(t, <-outcome, client.ErrOutcomeUnknown)

	set(t, c, "/file", "next")
	if event, err := changes(); string(event.Value) != "next" {
		t.Errorf("then came %q, %v", event.Value, err)
	}
}

func TestReadWatchAndLockLeaveANodeThatHangs(t *testing.T) {
	t.Parallel()
	node, ctx := ownNode(t), t.Context()
	first, writer := newRelay(t, node), dial(t, node)
	c := dial(t, first.addr(), node)
	lock, err := newSession(t, c).Lock(ctx, "/lock")
	testutil.Must(t, err)
	next := pull(t, c.Watch(ctx, "/n/*", 0))
	set(t, writer, "/n/0", "")
	testutil.Must(t, errOf(next()))

	first.freeze()
	for i := 1; i <= 3; i++ {
		set(t, writer, fmt.Sprint("/n/", i), "")
	}
	testutil.Must(t, errOf(c.Get(ctx, "/n/3")))
	for i := 1; i <= 3; i++ {
		if event, err := next(); event.Path != fmt.Sprint("/n/", i) {
			t.Fatalf("event %d is %+v, %v", i, event, err)
		}
	}
	testutil.Must(t, errOf(pull(t, writer.Watch(ctx, "/session/*", 0))()))
	testutil.Must(t, lock.Err())
}

func TestQuietWatchResumesAfterTheHistoryHasMovedOn(t *testing.T) {
	t.Parallel()
	node := ownNode(t, shortHistory)
	first, writer := newRelay(t, node), dial(t, node)
	c := dial(t, first.addr(), node)
	next := pull(t, c.Watch(t.Context(), "/quiet", 0))
	last := set(t, writer, "/quiet", "before")
	testutil.Must(t, errOf(next()))
	outrunHistory(t, writer, last+1)
	// The second probe from now is sent once the first has been answered.
	first.change(func() { first.sent = nil })
	first.awaitRequest(t, "WATCHED", 2)

	first.crash()
	set(t, writer, "/quiet", "after")
	if event, err := next(); string(event.Value) != "after" {
		t.Errorf("got %+v, %v", event, err)
	}
}

func TestCallsGiveUpWhenNoNodeIsLeft(t *testing.T) {
	t.Parallel()
	only := newRelay(t, ownNode(t))
	c, err := client.Dial(t.Context(), client.Config{Addrs: []string{only.addr()}, Timeout: 200 * time.Millisecond})
	testutil.Must(t, err)
	defer c.Close()
	only.crash()
	wantError(t, errOf(c.Get(t.Context(), "/file")), client.ErrUnavailable)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := errOf(c.Set(ctx, "/file", client.Any, nil)); err == nil || errors.Is(err, client.ErrOutcomeUnknown) {
		t.Errorf("a write that was never sent: %v", err)
	}
}
