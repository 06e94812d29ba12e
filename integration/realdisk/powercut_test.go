//go:build realdisk && linux

package realdisk

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

func TestPowerCutsLoseNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	testutil.Must(t, cutPowerRepeatedly(t))
}

func TestPowerCutsExposeALogThatIsNotSynced(t *testing.T) {
	t.Parallel()
	wantFailure(t, cutPowerRepeatedly(t, "skip-log-sync=1"), "has lost", "is damaged")
}

// The disk seems nearly full to the node, so it punches its store's free pages out.
func TestPowerCutsAmidHolesInTheStore(t *testing.T) {
	t.Parallel()
	d := newDisk(t, 64)
	failpoints := append(harness.SmallSizes(), "disk-bytes=4194304", "disk-free-bytes=2000000")
	c := harness.New(t, harness.Options{Nodes: 1, Failpoints: failpoints})
	n := c.Nodes[0]
	n.Dir = filepath.Join(d.dir, n.Name)
	testutil.Must(t, start(t, n))
	var w writes
	for range 3 {
		stop := loadUntilTheCut(t, c, &w, false)
		testutil.Eventually(t, "a hole in the store", func() bool {
			return hasInnerHole(filepath.Join(n.Dir, "store.db"))
		})
		freeze(t, c.Nodes)
		d.cutPower(n.Kill)
		stop()
		testutil.Must(t, checkAfterCut(t, c, &w))
	}
}

// hasInnerHole does not count the hole with which bbolt pads the end of its file.
func hasInnerHole(path string) bool {
	file := testutil.Value(os.Open(path))
	defer file.Close()
	hole := testutil.Value(file.Seek(0, unix.SEEK_HOLE))
	_, err := file.Seek(hole, unix.SEEK_DATA)
	return err == nil
}

// cutPowerRepeatedly cuts the power of a whole cluster under load. The sizes are
// so small that the cuts meet checkpoints, new segments, trims and installs.
func cutPowerRepeatedly(t *testing.T, failpoints ...string) error {
	const cuts = 6
	d := newDisk(t, 160)
	c := harness.New(t, harness.Options{Failpoints: append(harness.SmallSizes(), failpoints...)})
	for _, n := range c.Nodes {
		n.Dir = filepath.Join(d.dir, n.Name)
	}
	testutil.Must(t, start(t, c.Nodes...))
	var w writes
	for cut := range cuts {
		stop := loadUntilTheCut(t, c, &w, cut%2 == 1)
		freeze(t, c.Nodes)
		d.cutPower(func() {
			for _, n := range c.Nodes {
				n.Kill()
			}
		})
		stop()
		if err := checkAfterCut(t, c, &w); err != nil {
			return fmt.Errorf("after cut %d: %w", cut+1, err)
		}
	}
	t.Logf("%d acknowledged writes outlived %d cuts", w.count(), cuts)
	return nil
}

// loadUntilTheCut starts a load, and returns after a random amount of it. With
// lagging, one follower misses most of that, and has just come back.
func loadUntilTheCut(t *testing.T, c *harness.Cluster, w *writes, lagging bool) (stop func()) {
	if !lagging {
		stop = w.load(t, c.Nodes)
		w.awaitMore(t, 100+rand.IntN(200))
		return stop
	}
	follower := c.Follower()
	follower.Kill()
	stop = w.load(t, c.Others(follower))
	w.awaitMore(t, 400)
	follower.Start()
	w.awaitMore(t, rand.IntN(300))
	return stop
}

func checkAfterCut(t *testing.T, c *harness.Cluster, w *writes) error {
	for _, n := range c.Nodes {
		if err := kvd(t, "verify", n.Dir); err != nil {
			return err
		}
	}
	if err := start(t, c.Nodes...); err != nil {
		return err
	}
	if err := w.check(t, c.Leader()); err != nil {
		return err
	}
	if len(c.Nodes) > 1 {
		c.CompareReplicas()
	}
	return nil
}

// freeze stops the nodes, and waits until none of their threads is still in a system call.
func freeze(t *testing.T, nodes []*harness.Node) {
	for _, n := range nodes {
		n.Pause()
	}
	for _, n := range nodes {
		testutil.Must(t, checkRunning(n))
		testutil.Eventually(t, n.Name+" to stop", func() bool {
			threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", n.Pid()))
			for _, thread := range threads {
				status, _ := os.ReadFile(thread)
				if !bytes.Contains(status, []byte("State:\tT")) {
					return false
				}
			}
			return true
		})
	}
}
