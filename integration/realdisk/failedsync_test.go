//go:build realdisk && linux

package realdisk

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

func TestRestartAfterAFailedSyncLosesNothing(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"log", "store.db"} {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			testutil.Must(t, failSyncAndRestart(t, file))
		})
	}
}

func TestFailedSyncExposesANodeThatTrustsThePageCache(t *testing.T) {
	t.Parallel()
	wantFailure(t, failSyncAndRestart(t, "log", "trust-page-cache=1"), "has lost", "is damaged")
}

// failSyncAndRestart lets the device refuse a write to the given file, for a
// moment. What the node acknowledges after its restart must outlive a reboot.
func failSyncAndRestart(t *testing.T, file string, failpoints ...string) error {
	d := newDisk(t, 200)
	d.back()
	n := harness.New(t, harness.Options{Nodes: 1, Failpoints: failpoints}).Nodes[0]
	n.Dir = filepath.Join(d.dir, n.Name)
	// The log reserves its blocks at the start, and the store takes its own as it
	// grows. So the moment of thinning decides which of them meets the fault.
	if file == "log" {
		d.thin()
		testutil.Must(t, start(t, n))
	} else {
		n.Failpoints = append(n.Failpoints, "layer-bytes=65536")
		testutil.Must(t, start(t, n))
		d.thin()
	}
	var w writes
	testutil.Must(t, w.addMany(t, n, 5, 10))

	mend := d.failWrites()
	if w.addMany(t, n, 20, 200_000) == nil {
		t.Fatal("the device has refused no write")
	}
	n.Wait()
	if err := checkRunning(n); !strings.Contains(err.Error(), filepath.Join(n.Dir, file)) {
		t.Fatalf("the fault was meant for %s, but %v", file, err)
	}
	mend()

	if err := start(t, n); err != nil {
		return err
	}
	testutil.Must(t, w.addMany(t, n, 20, 10_000))
	n.Kill()
	d.reboot()
	if err := errors.Join(kvd(t, "verify", n.Dir), start(t, n)); err != nil {
		return err
	}
	return w.check(t, n)
}

// A failed sync leaves the cache and the disk at odds. Here that is arranged for each file.
func TestEveryFileIsReadFromTheDiskAndNotFromTheCache(t *testing.T) {
	t.Parallel()
	for _, file := range []string{"node.json", "raft.db", "store.db", "log/0000000000000001.log"} {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			d := newDisk(t, 200)
			n := harness.New(t, harness.Options{Nodes: 1}).Nodes[0]
			n.Dir = filepath.Join(d.dir, n.Name)
			testutil.Must(t, start(t, n))
			n.Stop()
			path := filepath.Join(n.Dir, file)
			d.spoil(path)

			trusting := harness.Command{
				Args: []string{"verify", n.Dir},
				Env:  []string{"FAILPOINTS=trust-page-cache=1"},
			}.Start(t)
			if trusting.Wait() != 0 {
				t.Fatalf("the cache does not hide the damage: %s", trusting.Stdout())
			}
			err := start(t, n)
			if !strings.Contains(fmt.Sprint(err), path+" is damaged") {
				t.Errorf("the start gives %v", err)
			}
		})
	}
}
