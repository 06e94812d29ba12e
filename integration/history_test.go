package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

const historyChanged = "the cluster has another history"

// startWatching starts kvd watch, and returns once it has seen count changes.
func startWatching(t *testing.T, n *harness.Node, count int) *harness.Process {
	first := writeChanges(t, n, count) - int64(count) + 1
	args := []string{"watch", "--addr", n.ObigAddr, "--from", fmt.Sprint(first), "/file"}
	watch := harness.Command{Args: args}.Start(t)
	awaitLineCount(t, watch, count)
	return watch
}

func awaitLineCount(t *testing.T, p *harness.Process, count int) {
	t.Helper()
	testutil.Eventually(t, fmt.Sprint(count, " lines of output"), func() bool {
		return strings.Count(p.Stdout(), "\n") >= count
	})
}

// writeChanges writes /file count times, and returns the last revision.
func writeChanges(t *testing.T, n *harness.Node, count int) int64 {
	ops := slices.Repeat([]client.Op{client.OpSet("/file", client.Any, nil)}, count)
	rev, err := n.Client().Txn(patiently(t), ops...)
	testutil.Must(t, err)
	return rev
}

func expectHistoryChanged(t *testing.T, p *harness.Process) {
	t.Helper()
	code := p.Wait()
	if code != 1 || !strings.Contains(p.Log(), historyChanged) {
		t.Errorf("exit code %d, and %q", code, p.Log())
	}
}

func TestCommandsEndWhenARestoredClusterHasPassedTheirRevision(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	backup := filepath.Join(t.TempDir(), "backup")
	mustRun(t, 0, "", "backup", "--http", n.HTTPAddr, backup)
	watch := startWatching(t, n, 10)
	script, typing, err := os.Pipe()
	testutil.Must(t, err)
	defer script.Close()
	defer typing.Close()
	shell := harness.Command{Args: []string{"shell", "--addr", n.ObigAddr}, Stdin: script}.Start(t)
	fmt.Fprintln(typing, "REV")
	awaitLineCount(t, shell, 1)

	watch.Signal(syscall.SIGSTOP)
	n.Wipe()
	restoreInto(t, n, backup)
	n.Restart()
	writeChanges(t, n, 100)
	watch.Signal(syscall.SIGCONT)
	expectHistoryChanged(t, watch)
	fmt.Fprintln(typing, "DEL /file")
	expectHistoryChanged(t, shell)
	_, err = n.Client().Get(patiently(t), "/file")
	testutil.Must(t, err)
}

func TestWatchSurvivesARestartAndEndsAfterARollback(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	n.Stop()
	image := n.CopyDir()
	n.Restart()
	watch := startWatching(t, n, 100)
	n.Restart()
	writeChanges(t, n, 1)
	awaitLineCount(t, watch, 101)

	n.Wipe()
	testutil.Must(t, os.Rename(image, n.Dir))
	n.Restart()
	expectHistoryChanged(t, watch)
}

func TestWatchesOfBothReleasesGoOnThroughAnUpgradeAndItsRollback(t *testing.T) {
	t.Parallel()
	release := harness.ReleaseBinary(t)
	c := harness.New(t, harness.Options{})
	for _, n := range c.Nodes {
		n.Binary = release
	}
	c.StartAll()
	n := c.Follower()
	args := []string{"watch", "--addr", n.ObigAddr, "--from", "1", "/file"}
	watches := []*harness.Process{
		harness.Command{Args: args}.Start(t),
		harness.Command{Args: args, Binary: release}.Start(t),
	}
	for step, binary := range []string{release, "", release, ""} {
		if binary != n.Binary {
			n.Binary = binary
			n.Restart()
		}
		writeChanges(t, n, 1)
		for _, watch := range watches {
			awaitLineCount(t, watch, step+1)
		}
	}
}
