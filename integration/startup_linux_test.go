package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// launchThrough has the node started by a shell line, which ends with the command's first words.
func launchThrough(t *testing.T, n *harness.Node, prefix string) {
	t.Helper()
	// A script that this process wrote itself could still be open in a child that
	// another test has just forked, and could then not be run.
	n.Binary = filepath.Join(t.TempDir(), "launch")
	script := fmt.Sprintf("#!/bin/sh\n%s '%s' \"$@\"\n", prefix, harness.Binary(t))
	write := exec.Command("sh", "-c", `printf %s "$1" >"$0" && chmod +x "$0"`, n.Binary, script)
	testutil.Must(t, write.Run())
}

func TestNodeStartsBelowAnExecuteOnlyParent(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Nodes: 1})
	n := c.Nodes[0]
	if os.Geteuid() == 0 {
		if exec.Command("setpriv", "--bounding-set=-all", "true").Run() != nil {
			t.Skip("root reads every directory, and setpriv cannot take that right away here")
		}
		launchThrough(t, n, "exec setpriv --bounding-set=-all --inh-caps=-all")
	}
	parent := filepath.Dir(n.Dir)
	testutil.Must(t, os.Mkdir(n.Dir, 0o700))
	testutil.Must(t, os.Chmod(parent, 0o111))
	t.Cleanup(func() { _ = os.Chmod(parent, 0o700) })
	c.StartAll()
	mustSet(t, n.Doozer(), "/file", "value")
}

func TestStoreGrowsAndIsReplacedUnderALimitOnAddressSpace(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	if harness.Race() {
		t.Skip("the race detector needs terabytes of address space")
	}
	c := harness.New(t, harness.Options{Nodes: 1, Failpoints: harness.SmallSizes()})
	first := c.Nodes[0]
	launchThrough(t, first, "ulimit -v 16000000; exec")
	c.StartAll()
	kv := first.Client()
	for i := range 20 { // past bbolt's first step of growth
		_, err := kv.Set(t.Context(), fmt.Sprint("/big", i), client.Missing, make([]byte, 1<<20))
		testutil.Must(t, err)
	}

	awaitFirstTrim(t, first)
	second := c.Add("n2")
	launchThrough(t, second, "ulimit -v 3000000; exec")
	joinThrough(second, first)
	second.WaitLog("installed a snapshot")
	second.WaitReady()
	requireEqualReplicas(t, first, 2)
	file := filepath.Join(t.TempDir(), "backup")
	mustRun(t, 0, "Saved", "backup", "--http", second.HTTPAddr, file)
}
