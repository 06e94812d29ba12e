package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

// slowDisk returns the failpoint settings of a disk on which each sync takes that long.
// A commit of bbolt has two.
func slowDisk(sync time.Duration) []string {
	return []string{
		fmt.Sprint("log/before-write=", sync),
		fmt.Sprint("votes/before-write=", 2*sync),
		fmt.Sprint("store/before-write=", 2*sync),
	}
}

// writeAtARate starts a write at every interval, without waiting for the earlier
// ones, and fails the test unless all succeed.
func writeAtARate(t *testing.T, n *harness.Node, count int, interval time.Duration, value string) {
	t.Helper()
	conn := n.Doozer()
	var writes errgroup.Group
	for i := range count {
		writes.Go(func() error {
			_, err := conn.Set(patiently(t), fmt.Sprint("/rate/", i), doozertest.Clobber, value)
			return err
		})
		time.Sleep(interval)
	}
	testutil.Must(t, writes.Wait())
}

func termOf(t *testing.T, n *harness.Node) uint64 {
	t.Helper()
	return testutil.Value(n.Status()).Term
}

func TestSlowDiskFailsNoWrite(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	n.Failpoint("log/before-write=600ms")
	writeAtARate(t, n, 120, 50*time.Millisecond, "x")
}

func TestNodesWithSlowDisksElectALeader(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	for _, n := range c.Nodes {
		n.Kill()
		n.Failpoints = slowDisk(600 * time.Millisecond) // a vote takes longer than any first timeout
	}
	c.StartAll()
	mustSet(t, c.Follower().Doozer(), "/file", "x")
}

func TestFollowerWithASlowDiskCatchesUpInFewAppends(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader := c.Leader()
	slow := c.Follower()
	slow.Kill()
	const entries = 1000
	writeThrough(t, leader, entries)
	slow.Start("log/before-write=100ms")
	slow.WaitReady()
	metrics := string(testutil.Value(slow.Get("/metrics")))
	_, count, _ := strings.Cut(metrics, `kvd_fsync_seconds_count{file="log"} `)
	var syncs int
	testutil.Value(fmt.Sscan(count, &syncs))
	if syncs > entries/50 {
		t.Errorf("%d entries took %d syncs", entries, syncs)
	}
}

// The value takes longer than a request waits for a quorum, to the leader and again from it.
func TestLargeValueCrossesThinLinks(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	const size, rate = 768 << 10, 128 << 10
	c := harness.Start(t, harness.Options{Proxied: true})
	follower := c.Follower()
	c.Net.SetAll(c.Nodes, harness.Fault{Rate: rate})
	mustSet(t, follower.Doozer(), "/large", strings.Repeat("v", size))
	mustSet(t, follower.Doozer(), "/small", "x")
}

func TestFollowerCatchesUpOverAThinLink(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true})
	leader := c.Leader()
	behind := c.Follower()
	behind.Kill()
	mustSet(t, leader.Doozer(), "/large", strings.Repeat("v", 3<<20))
	for _, other := range c.Others(behind) {
		c.Net.Set(other, behind, harness.Fault{Rate: 256 << 10}) // 12 s for one append
	}
	behind.Restart()
}

func TestBurstOfLargeWritesWaitsAndFailsNone(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	n.Failpoint("log/before-write=500ms")
	writeAtARate(t, n, 26, 0, strings.Repeat("v", 512<<10))
}

func TestDistantMembersWorkWithALongerElectionTimeout(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true, Flags: []string{"--election-timeout", "2s"}})
	follower := c.Follower()
	term := termOf(t, follower)
	c.Net.SetAll(c.Nodes, harness.Fault{Delay: 300 * time.Millisecond})
	conn := follower.Doozer()
	cas := mustSet(t, conn, "/file", "x")
	if _, got, err := c.Others(follower)[0].Doozer().Get(patiently(t), "/file"); got != cas {
		t.Errorf("read cas %d and %v, want %d", got, err, cas)
	}
	if now := termOf(t, follower); now != term {
		t.Errorf("the term went from %d to %d", term, now)
	}
}
