package integration

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

const isACopy = "older copy or a clone"

func writeThrough(t *testing.T, n *harness.Node, count int) {
	t.Helper()
	conn := n.Doozer()
	for i := range count {
		mustSet(t, conn, fmt.Sprint("/through/", n.Name, "/", i), "x")
	}
}

// loseARun copies a stopped node's directory, lets the node run and write, and puts the copy back.
func loseARun(t *testing.T, n *harness.Node) {
	t.Helper()
	n.Stop()
	older := n.CopyDir()
	n.Restart()
	writeThrough(t, n, 20)
	n.Stop()
	n.Dir = older
}

// The other nodes are out of reach at the start, so the node takes requests before it can know.
func TestNodeOnAnOlderCopyAcknowledgesNothingAndStops(t *testing.T) {
	t.Parallel()
	for _, others := range harness.Sized([]string{"new"}, []string{"new", "released"}) {
		t.Run(others, func(t *testing.T) {
			t.Parallel()
			start := startReleased
			if others == "new" {
				start = func(t *testing.T, o harness.Options) *harness.Cluster { return harness.Start(t, o) }
			}
			c := start(t, harness.Options{Proxied: true})
			n := c.Follower()
			loseARun(t, n)
			n.Binary = ""
			c.Net.Isolate(n)
			// Starts without a quorum must not carry the count of boots past the lost one.
			var conn *doozertest.Client
			for range 3 {
				n.Kill()
				n.Start()
				testutil.Retry(t, "the node to serve", func() error {
					_, err := n.Status()
					return err
				})
				conn = n.Doozer()
			}
			acknowledged := make(chan error, 1)
			go func() {
				_, err := conn.Set(patiently(t), "/after", doozertest.Clobber, "x")
				acknowledged <- err
			}()
			c.Net.Heal()
			expectRefusal(t, n, "rolled back", isACopy, "kvd member remove "+n.Name, "--join")
			if err := <-acknowledged; err == nil {
				t.Error("the write was acknowledged")
			}

			// It stays down, also with nobody there to tell it.
			c.Net.Isolate(n)
			n.Start()
			expectRefusal(t, n, "started again", isACopy)
		})
	}
}

// A copy of a running node has the current boot number, and lacks only log entries.
func TestNodeThatLostAcknowledgedEntriesStops(t *testing.T) {
	t.Parallel()
	for _, told := range []string{"when it asks", "by its leader"} {
		t.Run(told, func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, harness.Options{Proxied: true})
			leader := c.Leader()
			n := c.Follower()
			older := n.CopyDir()
			writeThrough(t, n, 20)
			n.Kill()
			n.Dir = older
			for _, other := range c.Others(n) {
				if told == "by its leader" {
					c.Net.Set(n, other, harness.Fault{CutCalls: true})
				} else {
					c.Net.Set(other, n, harness.Fault{CutCalls: true})
				}
			}
			n.Start()
			expectRefusal(t, n, told, isACopy, "has acknowledged log entry")
			mustSet(t, leader.Doozer(), "/after", "x")
		})
	}
}

// The release cannot notice, so its leader keeps the entries of the lost run from it.
func TestReleasedNodeOnAnOlderCopyIsNotBroughtUpToDate(t *testing.T) {
	t.Parallel()
	c := startReleased(t, harness.Options{})
	leader, n := c.Nodes[0], c.Nodes[1]
	switchBinary(leader, "")
	makeLeader(t, c, leader)
	loseARun(t, n)
	n.Start()
	leader.WaitLog("has lost log entries that it had acknowledged")
	if body, err := n.Get("/readyz"); err == nil {
		t.Errorf("the node is ready: %s", body)
	}
}

func TestCloneStopsAndLeavesTheOriginalAlone(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true})
	original := c.Follower()
	copied := original.CopyDir()
	c.Net.SetAll(c.Nodes, harness.Fault{Delay: 60 * time.Millisecond}) // asking around takes a while

	clone := c.Add(original.Name)
	clone.Dir = copied
	clone.Start()
	expectRefusal(t, clone, "a clone", isACopy)
	writeThrough(t, original, 3)
	testutil.Eventually(t, "the original's address to be listed", func() bool {
		list := harness.Run(t, "member", "list", "--http", original.HTTPAddr).Stdout()
		return strings.Contains(list, original.Advertised)
	})
}

func TestWholeClusterStartsFromCopiesOfOneMoment(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	mustSet(t, c.Nodes[0].Doozer(), "/file", "then")
	var copies []string
	for _, n := range c.Nodes {
		n.Kill()
		copies = append(copies, n.CopyDir())
	}
	c.StartAll()
	mustSet(t, c.Nodes[0].Doozer(), "/file", "later")
	for i, n := range c.Nodes {
		n.Kill()
		n.Dir = copies[i]
	}
	c.StartAll()
	if value, _, err := c.Nodes[1].Doozer().Get(patiently(t), "/file"); value != "then" {
		t.Errorf("read %q, %v", value, err)
	}
}

// A node whose log does not take writes can still confirm reads.
func TestNodeThatCannotWriteIsNotReady(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	n.Failpoint("log/before-write=stall")
	testutil.Eventually(t, "the node not to be ready", func() bool {
		_, err := n.Get("/readyz")
		return err != nil
	})
	n.Failpoint("log/before-write=off")
	n.WaitReady()
}

// loseWritesOfTheLeader kills the leader after some writes, and puts its directory back to before them.
func loseWritesOfTheLeader(t *testing.T, leader, follower *harness.Node) {
	t.Helper()
	older := leader.CopyDir()
	writeThrough(t, follower, 20)
	leader.Kill()
	leader.Dir = older
}

func TestLeaderThatLostCommittedEntriesStops(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader := c.Leader()
	loseWritesOfTheLeader(t, leader, c.Follower())
	leader.Start()
	expectRefusal(t, leader, "rolled back", isACopy)
}

// A copy and a node that was away are a majority, and have a log without the writes.
func TestOnlyHolderOfCommittedEntriesKeepsThemAndStops(t *testing.T) {
	t.Parallel()
	t.Run("in a later term", func(t *testing.T) { expectOnlyHolderToStop(t, false) })
	t.Run("in the term of the writes", func(t *testing.T) { expectOnlyHolderToStop(t, true) })
}

// loseCommittedEntries leaves two nodes running without 20 writes, and returns the third,
// which has them and is stopped. With electAfterTheCopy the two repeat the term of the writes.
func loseCommittedEntries(t *testing.T, c *harness.Cluster, electAfterTheCopy bool) *harness.Node {
	t.Helper()
	leader := c.Leader()
	holder, away := c.Others(leader)[0], c.Others(leader)[1]
	away.Kill()
	older := leader.CopyDir()
	if electAfterTheCopy {
		mustRun(t, 0, "The leader is", "leader", "transfer", holder.Name, "--http", holder.HTTPAddr)
	}
	writeThrough(t, holder, 20)
	leader.Kill()
	leader.Dir = older
	holder.Stop()
	away.Start()
	leader.Restart()
	if electAfterTheCopy {
		writeThrough(t, leader, 40) // its log no longer ends before the holder's
	}
	return holder
}

func expectOnlyHolderToStop(t *testing.T, electAfterTheCopy bool) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	holder := loseCommittedEntries(t, c, electAfterTheCopy)
	holder.Start()
	expectRefusal(t, holder, "contradicted", "which was committed", "kvd backup --data")
	backup := filepath.Join(t.TempDir(), "backup")
	mustRun(t, 0, "", "backup", "--data", holder.Dir, backup)
	restored := harness.New(t, harness.Options{Nodes: 1}).Nodes[0]
	mustRun(t, 0, "", "restore", "--data", restored.Dir, backup)
	restored.Start()
	restored.WaitReady()
	if files := walkFiles(t, restored.Doozer(), "/through/**"); len(files) != 20 {
		t.Errorf("%d of 20 writes were saved", len(files))
	}
}

// The holder takes the second leader's entries while it cannot ask about its own.
func TestOnlyHolderStopsOnceItCanCallALeaderThatRepeatsATerm(t *testing.T) {
	t.Parallel()
	harness.SkipUnlessLong(t)
	c := harness.Start(t, harness.Options{Proxied: true})
	holder := loseCommittedEntries(t, c, true)
	for _, other := range c.Others(holder) {
		c.Net.Set(holder, other, harness.Fault{CutCalls: true})
	}
	holder.Start()
	rev := mustSet(t, c.Leader(c.Others(holder)...).Doozer(), "/later", "")
	// After a split vote, or if the copy lacks an entry of its own term, the terms in the two
	// logs differ. The holder then has no need to ask, and stops at once.
	testutil.Eventually(t, "the holder to take the entries, or to stop", func() bool {
		status, err := holder.Status()
		return !holder.Running() || (err == nil && status.Revision >= rev)
	})
	c.Net.Heal()
	expectRefusal(t, holder, "contradicted", "which was committed")
}
