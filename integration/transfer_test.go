package integration

import (
	"testing"

	"kvd/integration/internal/harness"
)

func TestTransfersToAVoterWithAStalledDiskLeaveTheLeaderWorking(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader := c.Leader()
	sick, healthy := c.Others(leader)[0], c.Others(leader)[1]
	sick.Failpoint("log/before-write=stall")
	writeThrough(t, leader, 2)
	for range 2 {
		mustRun(t, 1, "does not keep up", "leader", "transfer", sick.Name, "--http", leader.HTTPAddr)
	}
	sick.Kill()
	writeThrough(t, healthy, 2)
	makeLeader(t, c, healthy)
	writeThrough(t, leader, 2)
}

// The target has the whole log, and stalls when it stores its vote.
func TestWritesResumeWhenTheTargetOfATransferStalls(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader := c.Leader()
	sick, healthy := c.Others(leader)[0], c.Others(leader)[1]
	sick.Failpoint("votes/before-write=stall")
	mustRun(t, 1, "leadership transfer", "leader", "transfer", sick.Name, "--http", leader.HTTPAddr)
	c.Leader(leader, healthy)
	writeThrough(t, healthy, 2)
}
