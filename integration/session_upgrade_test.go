package integration

import (
	"errors"
	"strings"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

func TestSessionsOfTheReleaseOutliveTheUpgrade(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := startReleased(t, harness.Options{})
	n1 := c.Nodes[0]
	mustSet(t, n1.Doozer(), "/session/old", "never")
	mustSet(t, n1.Doozer(), "/lock/old", "old")

	switchBinary(n1, "")
	awaitVersion(t, n1, 1, "n2", "n3")
	kv := n1.Client()
	_, err := kv.Set(patiently(t), "/session/plain", client.Any, []byte("42"))
	if err == nil || !strings.Contains(err.Error(), "members to upgrade") {
		t.Errorf("writing a number that would vanish: %v", err)
	}
	testutil.Value(kv.Set(patiently(t), "/session/text", client.Any, []byte("text")))
	makeLeader(t, c, n1)
	expire := func() {
		mustSet(t, n1.Doozer(), "/session/overdue", "43")
		testutil.Eventually(t, "a session to expire", func() bool {
			_, err := kv.Get(patiently(t), "/session/overdue")
			return errors.Is(err, client.ErrNotFound)
		})
	}
	expire()
	c.CompareReplicas()

	switchBinary(c.Nodes[1], "")
	switchBinary(c.Nodes[2], "")
	awaitVersion(t, n1, 2)
	testutil.Value(kv.Set(patiently(t), "/session/plain", client.Missing, []byte("42")))
	expire()
	testutil.Value(kv.Get(patiently(t), "/session/plain"))
	testutil.Must(t, n1.Doozer().Del(patiently(t), "/session/old", doozertest.Clobber))
	if _, err := kv.Get(patiently(t), "/lock/old"); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("the lock of the old session is left: %v", err)
	}
	c.CompareReplicas()
}
