package integration

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// clientCommand starts kvd with the cluster's nodes in KVD_ADDR.
func clientCommand(t *testing.T, c *harness.Cluster, args ...string) *harness.Process {
	var addrs []string
	for _, n := range c.Nodes {
		addrs = append(addrs, n.ObigAddr)
	}
	return harness.Command{Args: args, Env: []string{"KVD_ADDR=" + strings.Join(addrs, ",")}}.Start(t)
}

func wantExit(t *testing.T, p *harness.Process, want int) string {
	t.Helper()
	code := p.Wait()
	if code != want {
		t.Fatalf("exit code %d, want %d: %s", code, want, p.Log())
	}
	return p.Stdout()
}

func awaitLines(t *testing.T, p *harness.Process, count int) []string {
	t.Helper()
	testutil.Retry(t, "the command prints", func() error {
		if out := p.Stdout(); strings.Count(out, "\n") < count {
			return fmt.Errorf("so far %q, and %s", out, p.Log())
		}
		return nil
	})
	return strings.Split(p.Stdout(), "\n")
}

func TestWatchCommandFollowsThroughItsNodesDeath(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	first := strings.TrimSpace(wantExit(t, clientCommand(t, c, "set", "/config/db", "one"), 0))
	watch := clientCommand(t, c, "watch", "--initial", "/config")
	awaitLines(t, watch, 1)

	c.Nodes[0].Kill()
	second := strings.TrimSpace(wantExit(t, clientCommand(t, c, "set", "/config/db", "two"), 0))
	awaitLines(t, watch, 2)
	watch.Signal(syscall.SIGINT)
	got := wantExit(t, watch, 130)
	want := first + "\tset\t/config/db\tone\n" + second + "\tset\t/config/db\ttwo\n"
	if got != want {
		t.Errorf("the watch printed %q, want %q", got, want)
	}
}

func TestLockCommandQueuesAndPassesOnSignalsAndExitCodes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Nodes: 1})
	holder := clientCommand(t, c, "lock", "/job", "--", "sh", "-c", `trap 'exit 42' TERM; echo $KVD_LOCK_TOKEN; for i in $(seq 600); do sleep 0.1; done`)
	held, _ := strconv.Atoi(awaitLines(t, holder, 1)[0])
	waiter := clientCommand(t, c, "lock", "/job", "--", "sh", "-c", `echo $KVD_LOCK_TOKEN; kill -KILL $$`)
	wantExit(t, clientCommand(t, c, "lock", "--no-wait", "/job", "--", "true"), 4)
	wantExit(t, clientCommand(t, c, "lock", "--wait", "200ms", "/job", "--", "true"), 4)
	if out := waiter.Stdout(); out != "" {
		t.Fatalf("a second holder printed %q", out)
	}

	holder.Signal(syscall.SIGTERM)
	wantExit(t, holder, 42)
	if next, _ := strconv.Atoi(strings.TrimSpace(wantExit(t, waiter, 128+9))); held == 0 || next <= held {
		t.Errorf("token %d follows %d", next, held)
	}
	wantExit(t, clientCommand(t, c, "get", "/job"), 3)
}

func TestLockCommandStopsItsWholeCommandWhenTheLockIsLost(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Nodes: 1})
	// The shell's child ignores SIGTERM, and has the pipe open for as long as it lives.
	pipe := filepath.Join(t.TempDir(), "pipe")
	testutil.Must(t, syscall.Mkfifo(pipe, 0o600))
	holder := clientCommand(t, c, "lock", "/job", "--", "sh", "-c", `(trap '' TERM; exec >"$0"; sleep 30; echo survived) & wait`, pipe)
	child, err := os.Open(pipe)
	testutil.Must(t, err)
	defer child.Close()

	wantExit(t, clientCommand(t, c, "del", "/job"), 0)
	if said, err := io.ReadAll(child); len(said) > 0 || err != nil {
		t.Errorf("the child said %q, %v", said, err)
	}
	wantExit(t, holder, 8)
	holder.WaitLog("lost the lock /job")
}

func TestShellFailsOverButNotOutOfATransaction(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	in, typed, err := os.Pipe()
	testutil.Must(t, err)
	defer in.Close()
	defer typed.Close()
	addrs := c.Nodes[0].ObigAddr + "," + c.Nodes[1].ObigAddr
	shell := harness.Command{Args: []string{"shell", "--addr", addrs}, Stdin: in}.Start(t)
	fmt.Fprint(typed, "KSREGISTER shop\nUSE shop\n")
	awaitLines(t, shell, 2)

	c.Nodes[0].Stop()
	fmt.Fprint(typed, "BEGIN\n")
	awaitLines(t, shell, 3)
	c.Nodes[0].Restart()
	c.Nodes[1].Stop()
	fmt.Fprint(typed, "SPUT t 1 k 1 c v nil\n")
	wantExit(t, shell, 5)
	wantExit(t, clientCommand(t, c, "table", "get", "shop", "t", "k"), 3)
}
