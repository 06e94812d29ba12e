package service_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store/tree"
)

// startWatch returns a watch that is in force, and that ends with the test.
func startWatch(t *testing.T, r service.Reader, pattern string, options service.WatchOptions) *service.Watch {
	t.Helper()
	req := new(service.BlockingRequest)
	t.Cleanup(req.End)
	options.Glob = testutil.Value(tree.ParseGlob(pattern))
	watch, err := service.Await(t.Context(), func(done func(*service.Watch, error)) { r.Watch(req, options, done) })
	testutil.Must(t, err)
	return watch
}

func describe(entry service.Entry) string {
	return fmt.Sprintf("%s %q cas %d changed %d", entry.Path, entry.File.Value, entry.File.Rev, entry.Changed)
}

func TestWatchSendsFilesAndThenEachChangeOnce(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 2)
	writer, watched := c.Nodes[0], c.Nodes[1]
	var want []string
	for i := range 40 {
		path := fmt.Sprintf("/d/%02d", i)
		want = append(want, fmt.Sprintf(`%s "old" cas %d changed 0`, path, servicetest.Set(t, writer, path, "old")))
	}
	watch := startWatch(t, servicetest.Writer(watched).Reader(), "/d/*", service.WatchOptions{Initial: true})
	for i := range 40 {
		path := fmt.Sprintf("/d/%02d", i)
		rev := servicetest.Write(t, writer,
			servicetest.SetOp("/elsewhere", ""), servicetest.SetOp(path, "new"), servicetest.DeleteOp(path))
		want = append(want,
			fmt.Sprintf(`%s "new" cas %d changed %[2]d`, path, rev-1),
			fmt.Sprintf(`%s "" cas 0 changed %d`, path, rev))
	}

	var got []string
	fickleTake := fickle(2, func(entry service.Entry) { got = append(got, describe(entry)) })
	take := func(entry service.Entry) service.Verdict {
		verdict := fickleTake(entry)
		if len(got) == len(want) {
			return service.Stop
		}
		return verdict
	}
	ctx, cancel := context.WithTimeout(t.Context(), testutil.Patience)
	defer cancel()
	for len(got) < len(want) {
		testutil.Must(t, watch.Follow(ctx, take))
	}
	if !slices.Equal(got, want) {
		t.Errorf("\n got %q\nwant %q", got, want)
	}
	if open := watched.Status().Watchers; open != 1 {
		t.Errorf("one watch that put events back has %d watchers", open)
	}
}

func TestWatchStartsAtARevisionOrFromNow(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	reader := servicetest.Writer(s).Reader()
	past := servicetest.Set(t, s, "/a", "past")
	fromPast := startWatch(t, reader, "/a", service.WatchOptions{From: past})
	fromNow := startWatch(t, reader, "/a", service.WatchOptions{})
	servicetest.Set(t, s, "/a", "future")
	for want, watch := range map[string]*service.Watch{"past": fromPast, "future": fromNow} {
		var got string
		testutil.Must(t, watch.Follow(t.Context(), func(entry service.Entry) service.Verdict {
			got = string(entry.File.Value)
			return service.Stop
		}))
		if got != want {
			t.Errorf("the first change is %q, want %q", got, want)
		}
	}
}

func TestFollowEndsWithItsContextAndTheWatchWithItsRequest(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	var req service.BlockingRequest
	options := service.WatchOptions{Glob: testutil.Value(tree.ParseGlob("/quiet"))}
	watch, err := service.Await(t.Context(), func(done func(*service.Watch, error)) {
		servicetest.Writer(s).Watch(&req, options, done)
	})
	testutil.Must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if err := watch.Follow(ctx, nil); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	before := s.Status().Watchers
	req.End()
	if after := s.Status().Watchers; before != 1 || after != 0 {
		t.Errorf("%d watchers before the end, and %d after", before, after)
	}
}

func TestClosingANodeEndsWhatWaitsOnIt(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 1)
	s := c.Nodes[0]
	w := servicetest.Writer(s)
	rev := servicetest.Set(t, s, "/held", "")
	watch := startWatch(t, w.Reader(), "/quiet", service.WatchOptions{})
	locked, _ := lockFile(s, "/held")
	req := &waitingRequest{waits: make(chan struct{})}
	reached := make(chan error, 1)
	w.AtRevision(req, rev+1000, func(_ service.State, err error) { reached <- err })
	<-req.waits
	servicetest.Set(t, s, "/after-the-lock-request", "")

	c.Stop(0)
	for what, err := range map[string]error{"watch": watch.Follow(t.Context(), nil), "lock": <-locked, "read": <-reached} {
		if !errors.Is(err, kverr.ErrUnavailable) {
			t.Errorf("the %s ended with %v", what, err)
		}
	}
}
