package integration

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

// These are far more than the sockets, a watcher's queue and the ring of recent events hold.
const (
	floodWrites = 4000
	floodBytes  = 4096
)

func startStalledWatcher(t *testing.T, n *harness.Node) (stream *doozertest.Call, resume func()) {
	t.Helper()
	conn := n.Doozer()
	stream = conn.Watch(writtenGlob, 0)
	mustSet(t, conn, "/watching", "")
	resume = conn.PauseReading()
	t.Cleanup(resume)
	return stream, resume
}

func TestWatcherThatDoesNotReadHoldsUpNobodyAndMissesNothing(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	w := newWriters(t, floodBytes)
	slow, resume := startStalledWatcher(t, n)
	prompt := n.Doozer().Watch(writtenGlob, 1)
	w.start(n, 32)
	w.await(floodWrites)
	testutil.Must(t, w.stop())
	w.verify(n, prompt)
	resume()
	w.verify(n, slow)
}

func TestWatcherThatFallsBehindTheHistoryIsTold(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1, Flags: []string{"--history", "100"}}).Nodes[0]
	conn := n.Doozer()
	w := newWriters(t, floodBytes)
	slow, resume := startStalledWatcher(t, n)
	first := mustSet(t, conn, "/w/first", "x")
	w.start(n, 32)
	w.await(floodWrites)
	testutil.Must(t, w.stop())
	last := mustSet(t, conn, "/w/last", "x")
	awaitHorizon(t, n, last-200)

	resume()
	events, err := eventsUpTo(t, slow, last)
	if !errors.Is(err, kverr.ErrCompacted) {
		t.Errorf("after %d events the stream gave %v", len(events), err)
	}
	written := []int64{first, last}
	for _, op := range w.ops {
		written = append(written, op.Cas)
	}
	slices.Sort(written)
	for i, e := range events {
		if e.Rev != written[i] {
			t.Fatalf("event %d has revision %d, and that write %d", i, e.Rev, written[i])
		}
	}
}

// awaitHorizon waits until a revision has left the history.
func awaitHorizon(t *testing.T, n *harness.Node, rev int64) {
	t.Helper()
	testutil.Retry(t, "the history to move on", func() error {
		conn := n.Doozer()
		defer conn.Close()
		if _, err := conn.Watch("/**", rev).Next(patiently(t)); !errors.Is(err, kverr.ErrCompacted) {
			return fmt.Errorf("a watch from %d gives %w", rev, err)
		}
		return nil
	})
}

func TestWatcherMissesNothingWhenItsNodeInstallsASnapshot(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Failpoints: harness.SmallSizes()})
	w := newWriters(t, 1000)
	follower := c.Follower()
	stream := follower.Doozer().Watch(writtenGlob, 1)
	w.start(c.Leader(), 2)
	w.await(50)
	follower.Pause()
	awaitLogTrimmedPast(t, c, follower)
	follower.Resume()
	follower.WaitLog(installedLine)
	w.await(50)
	testutil.Must(t, w.stop())
	w.verify(follower, stream)
}
