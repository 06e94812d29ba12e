package integration

import (
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

func TestTickFollowsTheLastWriteOfALeaderThatDied(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader, follower := c.Leader(), c.Follower()
	written := mustSet(t, follower.Doozer(), "/cfg", "old")
	leader.Kill()
	testutil.Eventually(t, "one tick", func() bool {
		status, err := follower.Status()
		return err == nil && status.Revision == written+1
	})
	leader.Restart()
	c.CompareReplicas()
}
