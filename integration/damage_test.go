package integration

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/raftfsm/datadir"
)

const coldMarker = "a value that nothing reads"

var quickScrub = []string{"scrub-rest-ms=20", "scrub-bytes-per-second=100000000"}

// writeColdValue writes a value with pages of its own, which no later write reads or moves.
func writeColdValue(t *testing.T, n *harness.Node) {
	mustSet(t, n.Doozer(), "/cold", coldMarker+strings.Repeat(".", 20_000))
}

// checkpointStore has a node write its store to disk, which a backup does first.
func checkpointStore(t *testing.T, n *harness.Node) {
	t.Helper()
	reply := startBackup(t, n)
	defer reply.Body.Close()
	testutil.Must(t, datadir.ReadBackup(new(bytes.Buffer), reply.Body))
}

// rotColdValue changes a byte of each copy of that value, in a file of a running node.
func rotColdValue(t *testing.T, path string) {
	t.Helper()
	data := testutil.Value(os.ReadFile(path))
	file := testutil.Value(os.OpenFile(path, os.O_WRONLY, 0))
	defer file.Close()
	if !bytes.Contains(data, []byte(coldMarker)) {
		t.Fatalf("%s lacks the value", path)
	}
	for at := range data {
		if bytes.HasPrefix(data[at:], []byte(coldMarker)) {
			testutil.Value(file.WriteAt([]byte("!"), int64(at)))
		}
	}
}

func TestLeaderWithADamagedStoreSendsItToNobody(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Failpoints: harness.SmallSizes()})
	damaged := c.Leader()
	absent := c.Follower()
	writeColdValue(t, damaged)
	absent.Stop()
	w := newWriters(t, 1000)
	w.start(damaged, 2)
	awaitLogTrimmedPast(t, c, absent)
	testutil.Must(t, w.stop())
	checkpointStore(t, damaged)
	storePath := filepath.Join(damaged.Dir, "store.db")
	rotColdValue(t, storePath)

	path := filepath.Join(t.TempDir(), "backup")
	backup := harness.Run(t, "backup", "--http", damaged.HTTPAddr, path)
	named := strings.Contains(backup.Log(), storePath+" is damaged")
	if backup.Wait() == 0 || !named || datadir.Exists(path) {
		t.Errorf("the backup exited with %d: %s", backup.Wait(), backup.Log())
	}
	awaitMetric(t, damaged, "kvd_store_damaged", isPositive)

	absent.Start()
	absent.WaitReady()
	w.verify(absent)
	if walkFiles(t, absent.Doozer(), "/cold")["/cold"].Value[:len(coldMarker)] != coldMarker {
		t.Error("the follower has the damaged value")
	}
	mustSet(t, damaged.Doozer(), "/still", "serving")
	c.Forget(damaged)
}

func TestScrubReportsDamageToTheStoreBeforeAReaderMeetsIt(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Nodes: 1, Failpoints: quickScrub})
	n := c.Nodes[0]
	writeColdValue(t, n)
	checkpointStore(t, n)
	awaitMetric(t, n, "kvd_scrub_passes_total", isPositive)
	awaitMetric(t, n, "kvd_store_damaged", isZero)

	rotColdValue(t, filepath.Join(n.Dir, "store.db"))
	n.WaitLog("the store is damaged")
	awaitMetric(t, n, "kvd_store_damaged", isPositive)
	mustSet(t, n.Doozer(), "/still", "serving")
	mustRun(t, 1, "n1 has a damaged file", "status", "--http", n.HTTPAddr)
	c.Forget(n)
}

func TestScrubReportsDamageToTheLogAndTheNodeDropsThatFile(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1, Failpoints: quickScrub}).Nodes[0]
	writeColdValue(t, n)
	rotColdValue(t, filepath.Join(n.Dir, "log", "0000000000000001.log"))
	conn := n.Doozer()
	// The newest 8 MiB are read from memory, and a file holds 16.
	fill := func() {
		for range 9 {
			mustSet(t, conn, "/file", strings.Repeat("x", 1<<20))
		}
	}
	fill()
	n.WaitLog("the log is damaged")
	awaitMetric(t, n, "kvd_log_damaged", isPositive)
	fill()
	awaitMetric(t, n, "kvd_log_damaged", isZero)
	n.Restart()
}

func TestStoreTruncatedUnderARunningNodeIsReportedAtShutdown(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	writeColdValue(t, n)
	checkpointStore(t, n)
	path := filepath.Join(n.Dir, "store.db")
	testutil.Must(t, os.Truncate(path, 0))
	n.Signal(syscall.SIGTERM)
	expectRefusal(t, n, "a truncated store", path, "is damaged")
}
