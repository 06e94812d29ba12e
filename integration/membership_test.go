package integration

import (
	"fmt"
	"strings"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

func joinThrough(n, member *harness.Node) {
	n.Seed = []string{"--join", member.Advertised}
	n.Start()
	n.WaitReady()
}

func requireRefusalToRun(t *testing.T, n *harness.Node, reason string) {
	t.Helper()
	code := n.Wait()
	if code == 0 || !strings.Contains(n.Log(), reason) {
		t.Fatalf("%s ended with %d, and should have said %q:\n%s", n.Name, code, reason, n.Log())
	}
}

func TestGrowingToThreeAndReplacingEachNodeLosesNothing(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := harness.Start(t, harness.Options{Nodes: 1, Failpoints: harness.SmallSizes()})
	for i := 2; i <= 6; i++ {
		c.Add(fmt.Sprint("n", i))
	}
	nodes := c.Nodes
	load := startLedger(t, nodes...)
	joinThrough(nodes[1], nodes[0])
	joinThrough(nodes[2], nodes[1])
	awaitMembers(t, nodes[0], "n1 n2 n3")

	for i, old := range nodes[:3] {
		load.advance()
		fresh := nodes[i+3]
		joinThrough(fresh, old)
		awaitMembers(t, fresh, fmt.Sprintf("n%d n%d n%d n%d", i+1, i+2, i+3, i+4))
		// First a leader that is asked itself, then a leader through another node, then a follower.
		through := []*harness.Node{old, fresh, fresh}[i]
		leader := []*harness.Node{old, old, fresh}[i]
		mustRun(t, 0, "The leader is "+leader.Name, "leader", "transfer", leader.Name, "--http", through.HTTPAddr)
		mustRun(t, 0, "Removed "+old.Name, "member", "remove", old.Name, "--http", through.HTTPAddr)
		requireRefusalToRun(t, old, "removed from the cluster")
	}
	load.advance()
	awaitMembers(t, nodes[5], "n4 n5 n6")
	requireEqualReplicas(t, nodes[5], 3)
	load.stop()
	for _, n := range nodes[3:] {
		requireWrites(t, n, load.acknowledged())
	}
}

func TestReplicaServesAndNeverVotes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Nodes: 1})
	voter := c.Nodes[0]
	replica := c.Join("r1", "--replica")
	load := startLedger(t, replica)
	requireEqualReplicas(t, replica, 2)
	load.stop()
	requireWrites(t, replica, load.acknowledged())
	mustRun(t, 0, "r1\treplica\t"+replica.PeerAddr, "member", "list", "--http", voter.HTTPAddr)
	mustRun(t, 1, "voter", "leader", "transfer", "r1", "--http", voter.HTTPAddr)
	mustRun(t, 1, "would lose the quorum", "member", "remove", "n1", "--http", replica.HTTPAddr)

	replica.Restart()
	if _, err := replica.Client().Set(t.Context(), "/through-replica", client.Missing, nil); err != nil {
		t.Fatal(err)
	}
	awaitMembers(t, voter, "n1 r1*")
	replica.Kill()
	if _, err := voter.Client().Set(t.Context(), "/without-replica", client.Missing, nil); err != nil {
		t.Fatalf("the quorum needs the replica: %v", err)
	}
	mustRun(t, 0, "Removed r1", "member", "remove", "r1", "--http", voter.HTTPAddr)
	awaitMembers(t, voter, "n1")
}

func TestNodeIsReplacedAtTheSameAddress(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Failpoints: harness.SmallSizes()})
	lost := c.Leader()
	survivor := c.Others(lost)[0]
	load := startLedger(t, survivor)
	lost.Wipe()
	lost.Seed = []string{"--join", survivor.Advertised}
	lost.Start()
	requireRefusalToRun(t, lost, "kvd member remove "+lost.Name)

	mustRun(t, 0, "Removed", "member", "remove", lost.Name, "--http", survivor.HTTPAddr)
	joinThrough(lost, survivor)
	awaitMembers(t, survivor, "n1 n2 n3")
	requireEqualReplicas(t, lost, 3)
	c.Others(lost, survivor)[0].Kill() // so that the quorum needs the new node
	load.advance()
	load.stop()
	requireWrites(t, lost, load.acknowledged())
}

func TestNodeReturnsOnANewAddress(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	moved := c.Leader()
	survivor := c.Others(moved)[0]
	load := startLedger(t, survivor)
	moved.Kill()
	addrs := harness.Addrs(t)
	moved.PeerAddr = addrs[0]
	moved.Advertised = addrs[0]
	moved.ObigAddr = addrs[1]
	moved.Seed = nil
	load.advance()
	moved.Restart()
	testutil.Retry(t, "the new addresses to be listed", func() error {
		list := harness.Run(t, "member", "list", "--http", survivor.HTTPAddr).Stdout()
		if !strings.Contains(list, addrs[0]+"\t"+addrs[1]) {
			return fmt.Errorf("the members are %s", list)
		}
		return nil
	})
	c.Others(moved, survivor)[0].Kill()
	survivor.Restart() // it has only what is on its disk, and flags with the old address
	load.advance()
	load.stop()
	requireWrites(t, moved, load.acknowledged())
}

func TestRemovalThatWouldLoseTheQuorumIsRefused(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader := c.Leader()
	dead := c.Others(leader)[0]
	alive := c.Others(leader)[1]
	dead.Kill()
	mustRun(t, 1, dead.Name+" does not answer", "status", "--http", alive.HTTPAddr)
	for _, n := range []*harness.Node{alive, leader} {
		mustRun(t, 1, "would lose the quorum", "member", "remove", n.Name, "--http", alive.HTTPAddr)
	}
	mustRun(t, 3, `no member "n9"`, "member", "remove", "n9", "--http", alive.HTTPAddr)
	mustRun(t, 1, "within reach", "leader", "transfer", dead.Name, "--http", alive.HTTPAddr)
	awaitMembers(t, leader, "n1 n2 n3")
	mustRun(t, 0, "Removed", "member", "remove", dead.Name, "--http", alive.HTTPAddr)
	requireEqualReplicas(t, alive, 2)
}

func TestRemovedNodeStopsAndStaysOut(t *testing.T) {
	t.Parallel()
	for _, when := range []string{"running", "down"} {
		t.Run(when, func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, harness.Options{})
			leader := c.Leader()
			removed := c.Follower()
			if when == "down" {
				removed.Kill()
			}
			mustRun(t, 0, "Removed", "member", "remove", removed.Name, "--http", leader.HTTPAddr)
			if when == "running" {
				requireRefusalToRun(t, removed, "removed from the cluster")
			}
			for _, seed := range [][]string{removed.Seed, {"--join", leader.Advertised}} {
				removed.Seed = seed
				removed.Start()
				requireRefusalToRun(t, removed, "removed from the cluster")
			}
			staying := c.Others(removed)
			awaitMembers(t, leader, staying[0].Name+" "+staying[1].Name)
			// The flags of those that stay still name the removed node.
			staying[0].Restart()
			requireEqualReplicas(t, staying[0], 2)
		})
	}
}
