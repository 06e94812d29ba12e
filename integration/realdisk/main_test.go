//go:build realdisk && linux

// Package realdisk tests real nodes on file systems that lose power, fail a sync
// or fill up. It needs root and a mount namespace of its own: `.ci/run disks`.
//
// Each scenario returns an error if kvd breaks its promise. It runs once on kvd
// as it is, and once on a build that is broken on purpose, where it must notice.
package realdisk

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

func TestMain(m *testing.M) {
	// When a namespace ends, so do its mounts and their loop devices, even after a SIGKILL.
	own, _ := os.Readlink("/proc/self/ns/mnt")
	parents, _ := os.Readlink(fmt.Sprintf("/proc/%d/ns/mnt", os.Getppid()))
	if own == parents {
		fmt.Fprintln(os.Stderr, "run these tests as root, with go test -exec 'unshare --mount'")
		os.Exit(1)
	}
	harness.Main(m)
}

// wantFailure checks that a scenario has failed in one of the given ways.
func wantFailure(t *testing.T, err error, ways ...string) {
	t.Helper()
	for _, way := range ways {
		if err != nil && strings.Contains(err.Error(), way) {
			t.Logf("noticed: %.200v", err)
			return
		}
	}
	t.Fatalf("the broken build gives %v, want an error with one of %q", err, ways)
}

// start starts the nodes and waits until they are ready. It fails if one exits instead.
func start(t *testing.T, nodes ...*harness.Node) error {
	t.Helper()
	for _, n := range nodes {
		n.Start()
	}
	var exited error
	testutil.Retry(t, "the nodes to be ready", func() error {
		exited = checkRunning(nodes...)
		if exited != nil {
			return nil
		}
		for _, n := range nodes {
			if _, err := n.Get("/readyz"); err != nil {
				return err
			}
		}
		return nil
	})
	return exited
}

// checkRunning returns the last words of any node that has exited.
func checkRunning(nodes ...*harness.Node) error {
	for _, n := range nodes {
		if !n.Running() {
			_, reason, _ := strings.Cut("\n"+n.Log(), "\nkvd: ")
			return fmt.Errorf("%s has exited: %s", n.Name, reason)
		}
	}
	return nil
}

// kvd runs a command, and fails unless that succeeds.
func kvd(t *testing.T, args ...string) error {
	t.Helper()
	p := harness.Run(t, args...)
	if code := p.Wait(); code != 0 {
		return fmt.Errorf("kvd %s: exit %d: %s%s", args[0], code, p.Stdout(), p.Log())
	}
	return nil
}
