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

// rider is a Go client that holds a lock, waits for it in a second session, and
// counts upwards in several files while it watches them.
type rider struct {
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

const riderCounters = 8

// startRider fails at any error, unless crashes may leave an outcome unknown.
func startRider(t *testing.T, c *client.Client, crashes bool) *rider {
	r := &rider{t: t, client: c, granted: make(chan error, 1)}
	rival, err := c.NewSession(t.Context())
	if err == nil {
		r.session, err = c.NewSession(t.Context())
	}
	if err == nil {
		r.lock, err = r.session.Lock(t.Context(), "/lock")
	}
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		_, err := rival.Lock(t.Context(), "/lock")
		r.granted <- err
	}()

	work, ctx := errgroup.WithContext(t.Context())
	r.work, r.failed = work, ctx.Done()
	counting, stop := context.WithCancel(ctx)
	r.stop = stop
	changes := c.Watch(ctx, "/count/*", 0)
	work.Go(func() error {
		last := map[string]int{}
		for event, err := range changes {
			if err != nil || event.Path == "/count/end" {
				return err
			}
			if last[event.Path]++; string(event.Value) != strconv.Itoa(last[event.Path]) {
				return fmt.Errorf("the watch saw %s at %s, want %d", event.Path, event.Value, last[event.Path])
			}
			r.seen.Add(1)
		}
		return nil
	})
	var counters errgroup.Group
	for i := range riderCounters {
		counters.Go(func() error { return r.count(counting, fmt.Sprint("/count/", i), crashes) })
	}
	work.Go(func() error {
		if err := counters.Wait(); err != nil {
			return err
		}
		_, err := c.Set(ctx, "/count/end", client.Any, nil)
		return err
	})
	return r
}

// count writes with a cas, so a write that the client sent twice would fail.
func (r *rider) count(until context.Context, path string, crashes bool) error {
	ctx, cas := r.t.Context(), int64(client.Missing)
	for n := 1; until.Err() == nil; n++ {
		value := []byte(strconv.Itoa(n))
		next, err := r.client.Set(ctx, path, cas, value)
		for crashes && errors.Is(err, client.ErrOutcomeUnknown) {
			if next, err = r.client.Set(ctx, path, cas, value); errors.Is(err, client.ErrCASMismatch) {
				var file client.File
				file, err = r.client.Get(ctx, path)
				next = file.CAS
			}
		}
		if err != nil {
			r.stop()
			return err
		}
		cas = next
		r.written.Add(1)
	}
	return nil
}

func (r *rider) awaitProgress() {
	r.t.Helper()
	goal := r.written.Load() + 10*riderCounters
	testutil.Retry(r.t, "the client writes and watches", func() error {
		select {
		case <-r.failed:
			r.t.Fatal(r.work.Wait())
		default:
		}
		if seen := r.seen.Load(); seen < goal {
			return fmt.Errorf("saw %d changes of %d", seen, goal)
		}
		return nil
	})
}

func (r *rider) finish() {
	r.t.Helper()
	r.stop()
	if err := r.work.Wait(); err != nil || r.seen.Load() != r.written.Load() {
		r.t.Fatalf("wrote %d changes and saw %d: %v", r.written.Load(), r.seen.Load(), err)
	}
	file, err := r.client.Get(r.t.Context(), "/lock")
	if err = errors.Join(err, r.session.Err(), r.lock.Err()); err != nil || file.CAS != r.lock.Token() || len(r.granted) > 0 {
		r.t.Fatalf("the lock has cas %d, its token was %d: %v", file.CAS, r.lock.Token(), err)
	}
	if err := r.lock.Unlock(r.t.Context()); err != nil {
		r.t.Fatal(err)
	}
	if err := <-r.granted; err != nil {
		r.t.Fatal("the waiter:", err)
	}
}

// Nodes go down in the order in which the client tries them, so each is its own.
func TestGoClientRidesOutARollingRestart(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	r := startRider(t, c.Client(), false)
	for _, n := range c.Nodes {
		r.awaitProgress()
		n.Stop()
		r.awaitProgress()
		n.Restart()
	}
	r.finish()
}

func TestGoClientOutlivesALeaderThatCrashes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader := c.Leader()
	r := startRider(t, c.Client(append([]*harness.Node{leader}, c.Others(leader)...)...), true)
	r.awaitProgress()
	leader.Kill()
	r.awaitProgress()
	r.finish()
}

func TestGoClientLeavesANodeWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true})
	leader := c.Leader()
	r := startRider(t, c.Client(append([]*harness.Node{leader}, c.Others(leader)...)...), true)
	r.awaitProgress()
	c.Net.Isolate(leader)
	r.awaitProgress()
	r.finish()
}
