package integration

import (
	"path/filepath"
	"testing"

	"kvd/integration/internal/harness"
)

func TestWipedNodeNeitherVotesNorBootstrapsACluster(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	keeper := c.Leader()
	wiped := c.Others(keeper)
	mustSet(t, keeper.Doozer(), "/file", "x")

	n, clusterFlag := wiped[0], wiped[0].Seed
	for _, seed := range [][]string{clusterFlag, {"--join", keeper.Advertised}, nil} {
		n.Wipe()
		n.Seed = seed
		n.Start()
		expectRefusal(t, n, "wiped", "already has a member "+n.Name, "kvd member remove")
	}

	// Two wiped nodes are a majority of --cluster, and the node that has the data is down.
	keeper.Kill()
	for _, n := range wiped {
		n.Wipe()
		n.Seed = clusterFlag
		n.Start()
	}
	for _, n := range wiped {
		n.WaitLog("a new cluster needs all of --cluster")
	}
	keeper.Start()
	for _, n := range wiped {
		expectRefusal(t, n, "two wiped", "already has a member "+n.Name)
	}
	awaitLeaderless(t, keeper)
}

func TestNodeOfAnotherClusterCannotVote(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	other := harness.Start(t, harness.Options{})
	mustSet(t, c.Nodes[0].Doozer(), "/file", "ours")
	mustSet(t, other.Nodes[0].Doozer(), "/file", "theirs")
	for _, n := range other.Nodes {
		n.Kill()
	}
	lone, absent, stray := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	stray.Kill()
	stray.Dir = other.Nodes[2].Dir
	c.Leader()
	stray.Start()
	expectRefusal(t, stray, "another cluster's directory", stray.Dir, "belongs to another cluster")

	// With no leader to turn it away, the stray node stays up. Its vote would make a majority.
	absent.Kill()
	awaitLeaderless(t, lone)
	stray.Start()
	for _, n := range []*harness.Node{lone, stray} {
		if body, err := n.Get("/readyz"); err == nil {
			t.Errorf("%s is ready: %s", n.Name, body)
		}
	}
	stray.WaitLog("no leader")
	for _, n := range []*harness.Node{lone, stray} {
		if status, err := n.Status(); status.Leader != "" || err != nil {
			t.Errorf("%s: %+v, %v", n.Name, status, err)
		}
	}

	absent.Restart()
	if value, _, err := absent.Doozer().Get(patiently(t), "/file"); value != "ours" || err != nil {
		t.Errorf("read %q, %v", value, err)
	}
}

// growByJoining returns a cluster whose first node has neither --cluster nor --join.
func growByJoining(t *testing.T) *harness.Cluster {
	c := harness.Start(t, harness.Options{Nodes: 1})
	c.Join("n2")
	c.Join("n3")
	for _, n := range c.Nodes {
		awaitMembers(t, n, "n1 n2 n3")
	}
	mustSet(t, c.Nodes[0].Doozer(), "/file", "precious")
	return c
}

func TestWipedFirstNodeGivesWayToThoseThatHoldTheData(t *testing.T) {
	t.Parallel()
	c := growByJoining(t)
	first, holders := c.Nodes[0], c.Nodes[1:]
	for _, n := range c.Nodes {
		n.Kill()
	}
	first.Wipe()
	first.Restart()

	// One node proves nothing: it may be left over from a cluster that was given up.
	holders[0].Start()
	first.WaitLog("expects its member at this address")
	first.WaitReady()

	holders[1].Start()
	for _, n := range holders {
		n.WaitReady()
		if value, _, err := n.Doozer().Get(patiently(t), "/file"); value != "precious" {
			t.Errorf("%s reads %q, %v", n.Name, value, err)
		}
	}
	expectRefusal(t, first, "wiped", "bootstrapped empty", "kvd member remove n1")

	mustRun(t, 0, "Removed", "member", "remove", "n1", "--http", holders[0].HTTPAddr)
	first.Wipe()
	joinThrough(first, holders[0])
	awaitMembers(t, first, "n1 n2 n3")
}

func TestFormerMembersDoNotStartBesideARestoredFirstNode(t *testing.T) {
	t.Parallel()
	c := growByJoining(t)
	first := c.Nodes[0]
	backup := filepath.Join(t.TempDir(), "backup")
	mustRun(t, 0, "", "backup", "--http", first.HTTPAddr, backup)
	for _, n := range c.Nodes {
		n.Kill()
	}
	first.Wipe()
	mustRun(t, 0, "", "restore", "--data", first.Dir, backup)
	first.Restart()
	for _, n := range c.Nodes[1:] {
		n.Start()
		expectRefusal(t, n, "beside a restored node", "belongs to another cluster")
	}
	first.WaitReady()
}
