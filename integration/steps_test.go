package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/integration/internal/talk"
	"kvd/internal/testutil"
)

func tableKeys(t *testing.T, n *harness.Node) (keys []string) {
	t.Helper()
	for row, err := range n.Client().Keyspace("ks").Scan(patiently(t), "t", client.Range{}) {
		testutil.Must(t, err)
		keys = append(keys, row.Key)
	}
	return keys
}

func TestRangeDeleteIsWholeAtOnceAndOutlivesItsLeader(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Failpoints: []string{"jobs/before-step=eio"}})
	leader := c.Leader()
	origin, other := c.Others(leader)[0], c.Others(leader)[1]
	cell := []client.Column{{Name: "c", Value: []byte("v")}}
	rows := make([]client.Row, 7000)
	for i := range rows {
		rows[i] = client.Row{Key: fmt.Sprintf("k%04d", i), Columns: cell}
	}
	keyspace := other.Client().Keyspace("ks")
	for half := range slices.Chunk(rows, len(rows)/2) { // one put of all would need steps itself
		testutil.Must(t, keyspace.Put(patiently(t), "t", half...))
	}

	conn := talk.Text.Dial(t, origin, talk.Login{})
	handle := testutil.Value(conn.Do(talk.Request{Verb: "KSREGISTER", Words: []string{"ks"}})).Number
	testutil.Must(t, conn.Send(talk.Request{Verb: "KDELRANGE", Words: []string{fmt.Sprint(handle), "t", "a", "z", "0"}}))
	testutil.Eventually(t, "the delete to show", func() bool {
		_, err := keyspace.Get(patiently(t), "t", "k0000")
		return err != nil
	})
	if keys := tableKeys(t, other); len(keys) > 0 {
		t.Fatalf("%d rows are left while no step has run", len(keys))
	}
	testutil.Must(t, keyspace.Put(patiently(t), "t", rows[6000]))

	// One node finds the unfinished job in its store after a restart, and the other still has the client.
	other.Stop()
	other.Failpoints = nil
	other.Restart()
	leader.Kill()
	origin.Failpoint("jobs/before-step=off")
	if _, err := conn.Next(); err != nil {
		t.Fatalf("the delete was answered with %v", err)
	}
	metrics := string(testutil.Value(origin.Get("/metrics")))
	_, line, _ := strings.Cut(metrics, "\nkvd_store_live_bytes ")
	var liveBytes float64
	testutil.Value(fmt.Sscan(line, &liveBytes))
	if liveBytes > 5000 {
		t.Errorf("the delete was answered with %.0f bytes left", liveBytes)
	}
	leader.Restart()
	for _, n := range c.Nodes {
		if keys := tableKeys(t, n); len(keys) != 1 || keys[0] != "k6000" {
			t.Errorf("%s has the rows %.50q", n.Name, keys)
		}
	}
	c.CompareReplicas()
}

func TestSlowApplyIsNamedInTheLogAndCounted(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	conn := n.Doozer()
	n.Failpoint("apply/turn=150ms")
	mustSet(t, conn, "/slow/file", "x")
	n.WaitLog("subject=/slow/file")
	metrics := string(testutil.Value(n.Get("/metrics")))
	if !strings.Contains(metrics, `kvd_slow_operations_total{kind="apply",what="write-files"} 1`) {
		t.Errorf("the metrics lack the slow apply:\n%s", metrics)
	}
}
