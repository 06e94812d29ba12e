package integration

import (
	"fmt"
	"math"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

func awaitReadyOrExit(t *testing.T, n *harness.Node) (ready bool) {
	t.Helper()
	testutil.Retry(t, n.Name+" to be ready or to exit", func() error {
		_, err := n.Get("/readyz")
		ready = err == nil
		if !n.Running() {
			return nil
		}
		return err
	})
	return ready
}

// expectCrash waits for a node to die at a failpoint.
func expectCrash(t *testing.T, n *harness.Node, point string) {
	t.Helper()
	n.Wait()
	if !n.Hit(point) {
		t.Fatalf("%s exited before it reached %s", n.Name, point)
	}
}

// Each point is tried at its first hit. With -long it is tried at its second and so on,
// until the node is ready first. The node under test is the last of its cluster.
func TestCrashAtAnyStepOfTheFirstStartLeavesANodeThatStarts(t *testing.T) {
	t.Parallel()
	points := []string{
		"start/identity-saved", "start/bootstrapped", "start/raft-started",
		"votes/before-write", "votes/after-write", "log/before-write", "log/after-write",
	}
	for name, start := range map[string]struct {
		points  []string
		prepare func(*testing.T) *harness.Cluster
	}{
		"alone": {points, func(t *testing.T) *harness.Cluster {
			return harness.New(t, harness.Options{Nodes: 1, Flags: []string{"--peer-addr", "off"}})
		}},
		"bootstrapping": {points[:3], func(t *testing.T) *harness.Cluster {
			c := harness.New(t, harness.Options{Nodes: 2})
			c.Nodes[0].Start()
			return c
		}},
		"joining": {points[:3], func(t *testing.T) *harness.Cluster {
			c := harness.Start(t, harness.Options{Nodes: 1})
			c.Add("n2").Seed = []string{"--join", c.Nodes[0].Advertised}
			return c
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lastHit := harness.Sized(1, math.MaxInt)
			for _, point := range start.points {
				for hit, crashed := 1, true; crashed && hit <= lastHit && !t.Failed(); hit++ {
					c := start.prepare(t)
					n := c.Nodes[len(c.Nodes)-1]
					n.Start(fmt.Sprintf("%s=crash@%d", point, hit))
					crashed = !awaitReadyOrExit(t, n)
					if crashed || hit == 1 {
						expectCrash(t, n, point)
						c.StartAll()
						mustSet(t, n.Doozer(), "/file", "x")
					}
					for _, n := range c.Nodes {
						n.Kill()
					}
				}
			}
		})
	}
}

func TestCrashAtAnyStepOfACheckpointOrTrimLosesNothing(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	options := harness.Options{Nodes: 1, Failpoints: append(harness.SmallSizes(), "tx-bytes=8192")}
	n := harness.Start(t, options).Nodes[0]
	w := newWriters(t, 500)
	for _, step := range []struct {
		point string
		hits  int
	}{
		{"store/before-write", 1}, {"store/after-write", 2}, {"checkpoint/partial", 8},
		{"votes/before-write", 1}, {"votes/after-write", 1}, {"log/trimming", 2}, {"log/trimmed", 1},
	} {
		firstHit := harness.Sized(step.hits, 1)
		for hit := firstHit; hit <= step.hits; hit++ {
			w.start(n, 2)
			n.Failpoint(fmt.Sprintf("%s=crash@%d", step.point, hit))
			expectCrash(t, n, step.point)
			_ = w.stop()
			// Undoing half a checkpoint is a job of several steps too.
			n.Start("checkpoint/partial=crash")
			awaitReadyOrExit(t, n)
			n.Restart()
			w.verify(n)
		}
	}
}

func TestCrashAtAnyStepOfASnapshotInstallLosesNothing(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := harness.Start(t, harness.Options{Failpoints: harness.SmallSizes()})
	w := newWriters(t, 2000)
	for _, point := range installSteps {
		n := c.Follower()
		n.Kill()
		w.start(c.Leader(), 1)
		awaitLogTrimmedPast(t, c, n)
		_ = w.stop()
		n.Start(point + "=crash")
		expectCrash(t, n, point)
		n.Restart()
		w.verify(n)
		c.CompareReplicas()
	}
}
