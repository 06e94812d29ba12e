package integration

import (
	"fmt"
	"slices"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/integration/internal/workload"
	"kvd/internal/testutil"
)

// startReleased starts a cluster of the released binary.
func startReleased(t *testing.T, options harness.Options) *harness.Cluster {
	release := harness.ReleaseBinary(t)
	c := harness.New(t, options)
	for _, n := range c.Nodes {
		n.Binary = release
	}
	c.StartAll()
	return c
}

// switchBinary stops a node, and starts it with another binary, or the one under test.
func switchBinary(n *harness.Node, binary string) {
	n.Stop()
	n.Binary = binary
	n.Restart()
}

// awaitVersion waits until a node reports the cluster version, and who holds it there.
func awaitVersion(t *testing.T, n *harness.Node, version int, toUpgrade ...string) {
	t.Helper()
	testutil.Retry(t, fmt.Sprint("version ", version, " on ", n.Name), func() error {
		status, err := n.Status()
		if err == nil && (status.ClusterVersion != version || !slices.Equal(status.ToUpgrade, toUpgrade)) {
			err = fmt.Errorf("the status is %+v", status)
		}
		return err
	})
}

// makeLeader transfers leadership, again if a busy machine makes the first attempt fail.
func makeLeader(t *testing.T, c *harness.Cluster, n *harness.Node) {
	t.Helper()
	testutil.Retry(t, n.Name+" to lead", func() error {
		transfer := harness.Run(t, "leader", "transfer", n.Name, "--http", n.HTTPAddr)
		if leader := c.Leader(); leader != n {
			return fmt.Errorf("%s leads: %s", leader.Name, transfer.Log())
		}
		return nil
	})
}

func TestReleasedClusterUpgradesNodeByNodeUnderLoad(t *testing.T) {
	t.Parallel()
	c := startReleased(t, harness.Options{Failpoints: harness.SmallSizes()})
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	release := n1.Binary
	clients := workload.Start(t, c, firstSeed())
	lead := func(n *harness.Node) {
		makeLeader(t, c, n)
		clients.AwaitProgress()
		clients.NextEpoch()
	}
	// sendSnapshot keeps a node away until only a snapshot from the leader can bring it back.
	sendSnapshot := func(from, to *harness.Node) {
		lead(from)
		to.Kill()
		awaitLogTrimmedPast(t, c, to)
		makeLeader(t, c, from)
		to.Restart()
		to.WaitLog("installed a snapshot")
	}

	switchBinary(n1, "")
	awaitVersion(t, n1, 1, "n2", "n3")
	mustRun(t, 0, "stays at version 1 until these run a newer kvd: n2, n3", "status", "--http", n1.HTTPAddr)
	sendSnapshot(n2, n1)
	sendSnapshot(n1, n2)

	// Each member has now run the new binary at some time, but never all at once.
	switchBinary(n2, "")
	lead(n2)
	switchBinary(n1, release)
	switchBinary(n3, "")
	lead(n3)
	awaitVersion(t, n3, 1, "n1")
	lead(n1)
	c.CompareReplicas()

	switchBinary(n1, "")
	for _, n := range c.Nodes {
		awaitVersion(t, n, 2)
	}
	sendSnapshot(n1, n3)
	awaitVersion(t, n3, 2)

	// From here on the release is turned away, and the directory stays good.
	n2.Stop()
	n2.Binary = release
	n2.Start()
	expectRefusal(t, n2, "back on the release", "format version 2", "use a newer kvd")
	n2.Binary = ""
	n2.Restart()
	testutil.Must(t, clients.Finish())
	c.CompareReplicas()
}

func TestNewClusterStartsAtTheNewestVersionAndTurnsTheReleaseAway(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	for _, n := range c.Nodes {
		if status, err := n.Status(); status.ClusterVersion != 2 {
			t.Errorf("%s is ready at %+v, %v", n.Name, status, err)
		}
	}
	old := c.Add("old")
	old.Binary = harness.ReleaseBinary(t)
	old.Seed = []string{"--join", c.Nodes[0].Advertised}
	old.Start()
	old.WaitLog("the cluster is at version 2, and the calling node is too old")
	awaitMembers(t, c.Nodes[0], "n1 n2 n3")
}

func TestReleasedReplicaHoldsTheVersionUntilItIsRemoved(t *testing.T) {
	t.Parallel()
	c := startReleased(t, harness.Options{Nodes: 1})
	voter := c.Nodes[0]
	replica := c.Add("r1")
	replica.Binary = voter.Binary
	replica.Flags = []string{"--replica"}
	joinThrough(replica, voter)

	switchBinary(voter, "")
	awaitVersion(t, voter, 1, "r1")
	mustSet(t, replica.Doozer(), "/file", "x")
	mustRun(t, 0, "Removed r1", "member", "remove", "r1", "--http", voter.HTTPAddr)
	awaitVersion(t, voter, 2)
}
