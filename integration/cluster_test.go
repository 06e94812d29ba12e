package integration

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

const installedLine = "installed a snapshot"

func TestWriteOnOneNodeIsReadAtOnceOnAnother(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	ctx := patiently(t)
	var files []*doozertest.Client
	var tables []*client.Keyspace
	for _, n := range c.Nodes {
		files = append(files, n.Doozer())
		tables = append(tables, n.Client().Keyspace("k"))
	}
	for i := range 45 {
		writer := i % 3
		reader := i / 3 % 3
		value := fmt.Sprint(i)
		cas := mustSet(t, files[writer], "/file", value)
		if got, gotCas, err := files[reader].Get(ctx, "/file"); got != value || gotCas != cas || err != nil {
			t.Fatalf("wrote %q at %d, then read %q at %d, %v", value, cas, got, gotCas, err)
		}
		testutil.Must(t, tables[writer].Put(ctx, "t", client.Row{Key: "key", Columns: []client.Column{{Name: "c", Value: []byte(value)}}}))
		if row, err := tables[reader].Get(ctx, "t", "key"); string(row.Value("c")) != value || err != nil {
			t.Fatalf("put %q, then read %v, %v", value, row, err)
		}
	}
}

func TestLeaderDeathIsOnlyAPauseOnOtherNodes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	w := newWriters(t, 16)
	for range 2 {
		leader := c.Leader()
		var streams []*doozertest.Call
		for _, n := range c.Others(leader) {
			streams = append(streams, n.Doozer().Watch(writtenGlob, 1))
			w.start(n, 8)
		}
		w.await(300)
		leader.Kill()
		w.await(300)
		testutil.Must(t, w.stop())
		leader.Restart()
		w.verify(leader, streams...)
	}
	c.CompareReplicas()
}

func TestAcknowledgedWritesSurviveTheDeathOfAllNodes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Failpoints: harness.SmallSizes()})
	w := newWriters(t, 100)
	ctx := patiently(t)
	watch := c.Client().Watch(ctx, writtenGlob, 1)
	for _, n := range c.Nodes {
		w.start(n, 8)
	}
	w.await(1000)
	for _, n := range c.Nodes {
		n.Signal(syscall.SIGKILL)
	}
	_ = w.stop() // every caller has lost its connection
	for _, n := range c.Nodes {
		n.Wait()
	}
	c.StartAll()
	for _, n := range c.Nodes {
		w.verify(n)
	}

	history, err := eventsUpTo(t, c.Nodes[0].Doozer().Watch(writtenGlob, 1), w.ops[len(w.ops)-1].Cas)
	testutil.Must(t, err)
	for e, err := range watch {
		if want := history[0]; e.Rev != want.Rev || string(e.Value) != want.Value || err != nil {
			t.Fatalf("the Go client's watch gave %v, %v in place of %v", e, err, want)
		}
		history = history[1:]
		if len(history) == 0 {
			break
		}
	}
}

// The leader takes many snapshots during the install. If it trimmed its log to
// them, the follower would need another install, and so on for ever.
func TestFollowerCatchesUpBySnapshotUnderFullLoad(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	// Nearly every entry ends a log file, and the leader waits for a follower as long as it really does.
	c := harness.Start(t, harness.Options{Failpoints: append(harness.SmallSizes(), "segment-bytes=4096", "follower-memory-ms=5000")})
	w := newWriters(t, 200)
	follower := c.Follower()
	follower.Kill()
	c.Leader().Restart() // so that it does not wait for this one yet
	w.start(c.Leader(), 32)
	awaitLogTrimmedPast(t, c, follower)

	follower.Start("install/receiving=stall")
	follower.WaitLog("failpoint hit: install/receiving")
	w.await(1500)
	follower.Failpoint("install/receiving=off")
	follower.WaitReady()
	if installs := strings.Count(follower.Log(), installedLine); installs != 1 && strings.Count(follower.Log(), "new leader") == 1 {
		t.Errorf("it took %d snapshots", installs)
	}
	if err := w.stop(); err != nil {
		t.Error(err)
	}
	w.verify(follower)
	c.CompareReplicas()
}

// The leader retries a broken install with the record of the snapshot that it had then.
func TestFollowerThatDiedInAnInstallNeedsOneMoreSnapshotOnly(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Failpoints: harness.SmallSizes()})
	w := newWriters(t, 2000)
	follower := c.Follower()
	follower.Kill()
	w.start(c.Leader(), 1)
	awaitLogTrimmedPast(t, c, follower)
	follower.Start("install/receiving=crash")
	expectCrash(t, follower, "install/receiving")
	awaitLogTrimmedPast(t, c, follower)
	_ = w.stop()
	follower.Start("install/received=crash@2")
	follower.WaitReady()
	w.verify(follower)
}

// After failures that it has seen, raft waits up to 10 s before it tries a follower again.
func TestFollowerRejoinsWithoutRaftBackingOff(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	leader := c.Leader()
	term := termOf(t, leader)
	absent := c.Follower()
	absent.Kill()
	writeThrough(t, leader, 20)
	leader.WaitLog("raft: failed to heartbeat")
	absent.Restart()
	// An append also fails when its term ends.
	if strings.Contains(leader.Log(), "raft: failed to appendEntries") && termOf(t, leader) == term {
		t.Error("raft saw an append fail")
	}
}
