package integration

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

// On a disk of 64 MiB the reserve is 16 MiB.
const (
	smallDisk = "disk-bytes=67108864"
	diskRoomy = "disk-free-bytes=60000000"
	diskLow   = "disk-free-bytes=19000000"
	diskFull  = "disk-free-bytes=3000000"
)

func startOnSmallDisks(t *testing.T, nodes int) *harness.Cluster {
	failpoints := append(harness.SmallSizes(), smallDisk)
	return harness.Start(t, harness.Options{Nodes: nodes, Failpoints: failpoints})
}

// awaitMetric waits until the value of a metric without labels is as wanted.
func awaitMetric(t *testing.T, n *harness.Node, name string, wanted func(float64) bool) {
	t.Helper()
	line := regexp.MustCompile(`(?m)^` + name + ` (.*)$`)
	testutil.Retry(t, name+" on "+n.Name, func() error {
		text, err := n.Get("/metrics")
		if err != nil {
			return err
		}
		match := line.FindSubmatch(text)
		if match == nil {
			return errors.New("there is no such metric")
		}
		value, err := strconv.ParseFloat(string(match[1]), 64)
		if err != nil || !wanted(value) {
			return fmt.Errorf("it is %s", match[1])
		}
		return nil
	})
}

func isZero(value float64) bool     { return value == 0 }
func isPositive(value float64) bool { return value > 0 }

func trySet(t *testing.T, conn *doozertest.Client, path string) error {
	_, err := conn.Set(patiently(t), path, doozertest.Clobber, "value")
	return err
}

// startBackup returns the reply to a request for a backup, with its body unread.
func startBackup(t *testing.T, n *harness.Node) *http.Response {
	t.Helper()
	url := "http://" + n.HTTPAddr + "/v1/backup"
	request := testutil.Value(http.NewRequestWithContext(t.Context(), http.MethodPost, url, nil))
	request.Close = true
	reply, err := http.DefaultClient.Do(request)
	testutil.Must(t, err)
	return reply
}

func TestFullDiskOfAnyVoterRefusesNewDataUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	c := startOnSmallDisks(t, 3)
	full := c.Follower()
	for _, n := range c.Nodes {
		mustSet(t, n.Doozer(), "/"+n.Name, "value")
	}
	full.Failpoint(diskLow)
	full.WaitLog("the disk is nearly full")
	awaitMetric(t, full, "kvd_disk_low", isPositive)
	mustSet(t, full.Doozer(), "/low", "value")

	full.Failpoint(diskFull)
	full.WaitLog("the disk is full")
	for _, n := range c.Nodes {
		conn := n.Doozer()
		testutil.Eventually(t, "an overwrite to be refused", func() bool {
			err := trySet(t, conn, "/"+n.Name)
			return strings.Contains(fmt.Sprint(err), "store full: the disk of "+full.Name)
		})
		awaitMetric(t, n, "kvd_disk_refused_writes_total", isPositive)
		mustSet(t, conn, "/session/"+n.Name, "9000000000000000000")
		testutil.Must(t, conn.Del(patiently(t), "/"+n.Name, doozertest.Clobber))
	}
	backup := harness.Run(t, "backup", "--http", full.HTTPAddr, filepath.Join(t.TempDir(), "b"))
	if backup.Wait() != 0 {
		t.Errorf("the full node gave no backup: %s", backup.Log())
	}

	full.Failpoint(diskRoomy)
	for _, n := range c.Nodes {
		conn := n.Doozer()
		testutil.Retry(t, "writes to resume", func() error { return trySet(t, conn, "/again") })
	}
	c.CompareReplicas()
}

// The free space never falls here, so only changes that wait for a checkpoint take room.
func TestWritesWaitForRoomThatACheckpointGivesBack(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Nodes: 2, Failpoints: []string{smallDisk}})
	tight := c.Nodes[1]
	tight.Failpoint("store/before-write=50ms")
	tight.Failpoint("disk-free-bytes=18500000") // room for three of the values
	tight.WaitLog("the disk is nearly full")
	for _, n := range c.Nodes {
		conn := n.Doozer()
		for i := range 8 {
			mustSet(t, conn, fmt.Sprint("/file", i), strings.Repeat("x", 256<<10))
		}
	}
}

func TestFullDiskRefusesNewLocksAndCellsAndLetsOldOnesGo(t *testing.T) {
	t.Parallel()
	n := startOnSmallDisks(t, 1).Nodes[0]
	ctx := patiently(t)
	row := client.Row{Key: "key", Columns: []client.Column{{Name: "name", Value: []byte("x")}}}
	testutil.Must(t, n.Client().Keyspace("old").Put(ctx, "table", row))
	held := testutil.Value(testutil.Value(n.Client().NewSession(ctx)).Lock(ctx, "/held"))
	n.Failpoint(diskFull)
	n.WaitLog("the disk is full")

	// A client that connects only now must still be able to read and delete.
	kv := n.Client()
	session := testutil.Value(kv.NewSession(ctx))
	_, lockErr := session.Lock(ctx, "/new")
	lockAndPut := func(tx *client.Tx) error {
		return errors.Join(tx.Lock(ctx, "name"), tx.Put(ctx, "table", row))
	}
	for what, err := range map[string]error{
		"a transaction": kv.Keyspace("old").Update(ctx, lockAndPut),
		"a lock":        lockErr,
		"a cell":        kv.Keyspace("old").Put(ctx, "table", row),
		"a keyspace":    kv.Keyspace("new").Put(ctx, "table", row),
	} {
		if !errors.Is(err, client.ErrStoreFull) {
			t.Errorf("%s gave %v", what, err)
		}
	}
	testutil.Must(t, kv.Keyspace("old").Delete(ctx, "table", "key"))
	testutil.Must(t, held.Unlock(ctx))

	n.Failpoint(diskRoomy)
	testutil.Retry(t, "the refused lock to be free", func() error {
		_, err := session.TryLock(ctx, "/new")
		return err
	})
	testutil.Must(t, kv.Keyspace("old").Update(ctx, lockAndPut))
}

// Any checkpoint would stop the node.
func TestNodeWithoutItsReserveRefusesWritesAndBackupsAndLives(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1, Failpoints: []string{smallDisk}}).Nodes[0]
	conn := n.Doozer()
	mustSet(t, conn, "/file", "value")
	n.Failpoint("disk-free-bytes=0")
	n.Failpoint("store/before-write=enospc")
	n.WaitLog("the disk is full")
	if err := trySet(t, conn, "/file"); !strings.Contains(fmt.Sprint(err), "store full") {
		t.Errorf("a write gave %v", err)
	}
	testutil.Must(t, conn.Del(patiently(t), "/file", doozertest.Clobber))
	mustRun(t, 1, "no room for the checkpoint", "backup", "--http", n.HTTPAddr, "-")
	mustRun(t, 0, "The disk of n1 is nearly full", "status", "--http", n.HTTPAddr)

	n.Failpoint("store/before-write=off")
	n.Failpoint(diskRoomy)
	testutil.Retry(t, "writes to resume", func() error { return trySet(t, conn, "/file") })
}

func TestFullReplicaFallsBehindAndStopsNoWrites(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Nodes: 1, Failpoints: []string{smallDisk}})
	conn := c.Nodes[0].Doozer()
	replica := c.Join("replica", "--replica")
	replica.Failpoint(diskFull)
	replica.WaitLog("the disk is full")
	mustSet(t, conn, "/first", "value")
	replica.WaitLog("no room for the leader's entries")
	mustSet(t, conn, "/second", "value")

	replica.Failpoint(diskRoomy)
	replica.WaitReady()
	c.CompareReplicas()
}

func TestLowDiskGivesUpLogAndHistory(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1, Failpoints: []string{smallDisk}}).Nodes[0]
	conn := n.Doozer()
	for range 28 {
		mustSet(t, conn, "/file", strings.Repeat("x", 256<<10))
	}
	awaitMetric(t, n, "kvd_log_bytes", func(size float64) bool { return size > 7<<20 })
	awaitMetric(t, n, "kvd_oldest_revision", isZero)

	n.Failpoint(diskLow)
	awaitMetric(t, n, "kvd_log_bytes", func(size float64) bool { return size < 5<<20 })
	awaitMetric(t, n, "kvd_oldest_revision", isPositive)
}

func TestSnapshotWaitsUntilTheFollowerHasRoom(t *testing.T) {
	t.Parallel()
	c := startOnSmallDisks(t, 3)
	leader := c.Leader()
	absent := c.Follower()
	absent.Stop()
	w := newWriters(t, 1000)
	w.start(leader, 2)
	awaitLogTrimmedPast(t, c, absent)
	testutil.Must(t, w.stop())

	absent.Start(diskFull)
	leader.WaitLog("no room for a snapshot")
	absent.Failpoint(diskRoomy)
	absent.WaitReady()
	w.verify(absent)
}

// A file with holes can be longer than its disk, and so than that of every other node.
func TestSnapshotNeedsNoRoomForFreePages(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{
		Nodes:      1,
		Flags:      []string{"--history=10"},
		Failpoints: append(harness.SmallSizes(), smallDisk),
	})
	conn := c.Nodes[0].Doozer()
	for i := range 16 {
		mustSet(t, conn, fmt.Sprint("/file", i), strings.Repeat("x", 256<<10))
	}
	for i := range 16 {
		testutil.Must(t, conn.Del(patiently(t), fmt.Sprint("/file", i), doozertest.Clobber))
	}
	awaitFirstTrim(t, c.Nodes[0])
	joiner := c.Add("joiner")
	joiner.Seed = []string{"--join", c.Nodes[0].Advertised}
	joiner.Start("disk-free-bytes=12000000") // half the reserve, and under 4 MiB
	// The file has held all 4 MiB. It fits once later checkpoints have freed their pages.
	testutil.Eventually(t, "the snapshot", func() bool {
		mustSet(t, conn, "/small", strings.Repeat("x", 10_000))
		return strings.Contains(joiner.Log(), "installed a snapshot")
	})
	joiner.Failpoint(diskRoomy)
	joiner.WaitReady()
	c.CompareReplicas()
}

func TestUnreadBackupGivesWayToWritesOnALowDisk(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1, Failpoints: []string{smallDisk}}).Nodes[0]
	conn := n.Doozer()
	// The store must be larger than the sockets' buffers.
	const files = 64
	for i := range files {
		mustSet(t, conn, fmt.Sprint("/file", i), strings.Repeat("x", 256<<10))
	}
	reply := startBackup(t, n)
	defer reply.Body.Close()
	n.Failpoint(diskLow)
	// At most two layers fit in memory, so most of these are on the disk when the last returns.
	for i := range files {
		testutil.Must(t, conn.Del(patiently(t), fmt.Sprint("/file", i), doozertest.Clobber))
	}
	if _, err := io.Copy(io.Discard, reply.Body); err == nil {
		t.Fatal("the backup was sent whole")
	}
	n.WaitLog("the disk is nearly full, and writes make the store's file grow")
}

// The kernel lets no file grow to the size of the store.
func TestBackupNeedsNoRoomForACopy(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1, Failpoints: harness.SmallSizes()}).Nodes[0]
	conn := n.Doozer()
	for i := range 4 {
		mustSet(t, conn, fmt.Sprint("/file", i), strings.Repeat("x", 256<<10))
	}
	path := filepath.Join(t.TempDir(), "backup")
	if harness.Run(t, "backup", "--http", n.HTTPAddr, path).Wait() != 0 {
		t.Fatal("the first backup, which checkpoints the store, failed")
	}
	n.Failpoint("max-file-bytes=500000")
	backup := harness.Run(t, "backup", "--http", n.HTTPAddr, path)
	if backup.Wait() != 0 || testutil.Value(os.Stat(path)).Size() < 1<<20 {
		t.Errorf("the backup failed: %s", backup.Log())
	}
	n.Kill()
}
