package integration

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// busyClient is a Go client that holds a lock, waits for it in a second session, and
// counts upwards in several files while it watches them.
type busyClient struct {
	t       *testing.T
	client  *client.Client
	session *client.Session
	lock    *client.Lock
	granted chan error // the second session's wait

	stop          context.CancelFunc
	work          *errgroup.Group
	failed        <-chan struct{}
	written, seen atomic.Int64
}

const counterFiles = 8

// startBusyClient starts a client that fails the test at any error. With crashes, it
// tolerates an unknown outcome, and finds out what happened.
func startBusyClient(t *testing.T, c *client.Client, crashes bool) *busyClient {
	b := &busyClient{t: t, client: c, granted: make(chan error, 1)}
	rival, err := c.NewSession(t.Context())
	if err == nil {
		b.session, err = c.NewSession(t.Context())
	}
	if err == nil {
		b.lock, err = b.session.Lock(t.Context(), "/lock")
	}
	testutil.Must(t, err)
	go func() {
		_, err := rival.Lock(t.Context(), "/lock")
		b.granted <- err
	}()

	work, ctx := errgroup.WithContext(t.Context())
	b.work = work
	b.failed = ctx.Done()
	counting, stop := context.WithCancel(ctx)
	b.stop = stop
	changes := c.Watch(ctx, "/count/*", 0)
	work.Go(func() error {
		last := map[string]int{}
		for event, err := range changes {
			if err != nil || event.Path == "/count/end" {
				return err
			}
			last[event.Path]++
			if string(event.Value) != strconv.Itoa(last[event.Path]) {
				return fmt.Errorf("the watch saw %s at %s, want %d", event.Path, event.Value, last[event.Path])
			}
			b.seen.Add(1)
		}
		return nil
	})
	var counters errgroup.Group
	for i := range counterFiles {
		counters.Go(func() error { return b.count(counting, fmt.Sprint("/count/", i), crashes) })
	}
	work.Go(func() error {
		if err := counters.Wait(); err != nil {
			return err
		}
		_, err := c.Set(ctx, "/count/end", client.Any, nil)
		return err
	})
	return b
}

// count writes with a cas, so a write that the client sent twice would fail.
func (b *busyClient) count(until context.Context, path string, crashes bool) error {
	ctx := b.t.Context()
	cas := int64(client.Missing)
	for n := 1; until.Err() == nil; n++ {
		value := []byte(strconv.Itoa(n))
		next, err := b.client.Set(ctx, path, cas, value)
		for crashes && errors.Is(err, client.ErrOutcomeUnknown) {
			next, err = b.client.Set(ctx, path, cas, value)
			if errors.Is(err, client.ErrCASMismatch) {
				var file client.File
				file, err = b.client.Get(ctx, path)
				next = file.CAS
			}
		}
		if err != nil {
			b.stop()
			return err
		}
		cas = next
		b.written.Add(1)
	}
	return nil
}

func (b *busyClient) awaitProgress() {
	b.t.Helper()
	goal := b.written.Load() + 10*counterFiles
	testutil.Retry(b.t, "the client writes and watches", func() error {
		select {
		case <-b.failed:
			b.t.Fatal(b.work.Wait())
		default:
		}
		if seen := b.seen.Load(); seen < goal {
			return fmt.Errorf("saw %d changes of %d", seen, goal)
		}
		return nil
	})
}

func (b *busyClient) finish() {
	b.t.Helper()
	b.stop()
	if err := b.work.Wait(); err != nil || b.seen.Load() != b.written.Load() {
		b.t.Fatalf("wrote %d changes and saw %d: %v", b.written.Load(), b.seen.Load(), err)
	}
	file, err := b.client.Get(b.t.Context(), "/lock")
	err = errors.Join(err, b.session.Err(), b.lock.Err())
	if err != nil || file.CAS != b.lock.Token() || len(b.granted) > 0 {
		b.t.Fatalf("the lock has cas %d, its token was %d: %v", file.CAS, b.lock.Token(), err)
	}
	testutil.Must(b.t, b.lock.Unlock(b.t.Context()))
	if err := <-b.granted; err != nil {
		b.t.Fatal("the waiter:", err)
	}
}

// Nodes go down in the order in which the client tries them, so each stop hits the
// node that it is connected to.
func TestGoClientRidesOutARollingRestart(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	b := startBusyClient(t, c.Client(), false)
	for _, n := range c.Nodes {
		b.awaitProgress()
		n.Stop()
		b.awaitProgress()
		n.Restart()
	}
	b.finish()
}

func TestGoClientOutlivesALeaderThatCrashes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader := c.Leader()
	b := startBusyClient(t, c.Client(append([]*harness.Node{leader}, c.Others(leader)...)...), true)
	b.awaitProgress()
	leader.Kill()
	b.awaitProgress()
	b.finish()
}

func TestGoClientLeavesANodeWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true})
	leader := c.Leader()
	b := startBusyClient(t, c.Client(append([]*harness.Node{leader}, c.Others(leader)...)...), true)
	b.awaitProgress()
	c.Net.Isolate(leader)
	b.awaitProgress()
	b.finish()
}
