package client_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"kvd/client"
)

func TestLargeWritesWaitUnsentWhileSmallOnesPass(t *testing.T) {
	r := newRelay(t, ownNode(t))
	c := dial(t, r.addr())
	r.dropReplies()
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	large := make([]byte, 4<<20)
	running.Go(func() { _, _ = c.Set(ctx, "/first", client.Any, large[:64<<10]) })
	r.awaitRequest(t, "SET", 1)

	op := client.OpSet("/large", client.Any, large)
	impatient, stop := context.WithTimeout(ctx, 20*time.Millisecond)
	defer stop()
	_, err := c.Txn(impatient, op, op, op, op)
	wantError(t, err, context.DeadlineExceeded)
	if errors.Is(err, client.ErrOutcomeUnknown) {
		t.Error("16 MiB more were queued ahead of later requests")
	}
	running.Go(func() { _ = c.Delete(ctx, "/small", client.Any) })
	r.awaitRequest(t, "DEL", 1)
}
