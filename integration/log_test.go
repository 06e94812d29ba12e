package integration

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// loggingNode is a single node whose standard error is a file of the test's choice.
type loggingNode struct {
	*harness.Node // for its addresses only
	t             *testing.T
	cmd           *exec.Cmd
	failpoints    *os.File
	exited        chan struct{}
}

func newLoggingNode(t *testing.T) *loggingNode {
	return &loggingNode{Node: harness.New(t, harness.Options{Nodes: 1}).Nodes[0], t: t}
}

func (n *loggingNode) start(stderr *os.File, flags ...string) {
	// The node ends when this pipe does, so that it cannot outlive the test.
	theirs, ours, err := os.Pipe()
	testutil.Must(n.t, err)
	defer theirs.Close()
	n.failpoints = ours
	args := []string{
		"serve", "--data", n.Dir, "--obig-addr", n.ObigAddr, "--http-addr", n.HTTPAddr,
		"--doozer-addr", "off", "--doozer08-addr", "off", "--peer-addr", "off",
	}
	n.cmd = exec.Command(harness.Binary(n.t), append(args, flags...)...)
	n.cmd.Env = []string{"FAILPOINT_FD=3"}
	n.cmd.ExtraFiles = []*os.File{theirs}
	n.cmd.Stderr = stderr
	testutil.Must(n.t, n.cmd.Start())
	n.exited = make(chan struct{})
	go func() {
		_ = n.cmd.Wait() // wantExit looks at the outcome
		close(n.exited)
	}()
	n.t.Cleanup(func() {
		ours.Close()
		_ = n.cmd.Process.Kill() // it may have exited
		<-n.exited
	})
}

// await waits until the HTTP port has text at path.
func (n *loggingNode) await(path, text string) {
	n.t.Helper()
	testutil.Eventually(n.t, fmt.Sprintf("%q at %s", text, path), func() bool {
		select {
		case <-n.exited:
			n.t.Fatalf("the node has ended: %v", n.cmd.ProcessState)
		default:
		}
		body, err := n.Get(path)
		return err == nil && strings.Contains(string(body), text)
	})
}

func (n *loggingNode) wantExit(code int) {
	n.t.Helper()
	select {
	case <-n.exited:
	case <-time.After(testutil.Patience):
		n.t.Fatal("the node does not exit")
	}
	if n.cmd.ProcessState.ExitCode() != code {
		n.t.Fatalf("the node ended with %v, want code %d", n.cmd.ProcessState, code)
	}
}

// fullPipe returns the writing end of a pipe that is full, and that nobody reads.
func fullPipe(t *testing.T) *os.File {
	reader, writer, err := os.Pipe()
	testutil.Must(t, err)
	t.Cleanup(func() {
		reader.Close()
		writer.Close()
	})
	raw := testutil.Value(writer.SyscallConn())
	testutil.Must(t, raw.Control(func(fd uintptr) {
		for err == nil {
			_, err = syscall.Write(int(fd), []byte("\n"))
		}
	}))
	return writer
}

func TestNodeOutlivesTheReaderOfItsLogAndTellsTheNextWhatWasDropped(t *testing.T) {
	t.Parallel()
	fifo := filepath.Join(t.TempDir(), "log")
	testutil.Must(t, syscall.Mkfifo(fifo, 0o600))
	openReader := func() *os.File {
		return testutil.Value(os.OpenFile(fifo, os.O_RDONLY|syscall.O_NONBLOCK, 0))
	}
	gone := openReader()
	stderr := testutil.Value(os.OpenFile(fifo, os.O_WRONLY, 0))
	gone.Close()

	n := newLoggingNode(t)
	n.start(stderr, "--log-format", "json")
	stderr.Close()
	n.await("/readyz", "")
	testutil.Eventually(t, "dropped lines to be counted", func() bool {
		metrics := string(testutil.Value(n.Get("/metrics")))
		_, count, found := strings.Cut(metrics, "\nkvd_log_lines_dropped_total ")
		return found && count[0] != '0'
	})

	reader := openReader()
	defer reader.Close()
	testutil.Must(t, syscall.SetNonblock(int(reader.Fd()), false))
	testutil.Must(t, n.cmd.Process.Signal(syscall.SIGTERM))
	var log []string
	for lines := bufio.NewScanner(reader); lines.Scan(); {
		log = append(log, lines.Text())
	}
	n.wantExit(0)
	text := strings.Join(log, "\n")
	hasNotice := strings.Contains(text, `"msg":"dropped log lines`)
	if !hasNotice || !strings.HasSuffix(text, `"stopped"}`) {
		t.Errorf("the log is:\n%s", text)
	}
}

func TestNodeServesAndExitsWhileNobodyReadsItsLog(t *testing.T) {
	t.Parallel()
	t.Run("on SIGTERM", func(t *testing.T) {
		t.Parallel()
		n := newLoggingNode(t)
		n.start(fullPipe(t), "--log-level", "debug")
		n.await("/readyz", "")
		_, err := n.Client().Set(patiently(t), "/file", client.Any, nil)
		testutil.Must(t, err)
		testutil.Must(t, n.cmd.Process.Signal(syscall.SIGTERM))
		n.wantExit(0)
	})
	t.Run("on a disk error", func(t *testing.T) {
		t.Parallel()
		n := newLoggingNode(t)
		n.start(fullPipe(t))
		n.await("/readyz", "")
		kv := n.Client()
		// Unlike other failpoints, this one acts without writing to standard error first.
		_, err := fmt.Fprintln(n.failpoints, "max-file-bytes=1")
		testutil.Must(t, err)
		testutil.Eventually(t, "a write to fail", func() bool {
			_, err := kv.Set(patiently(t), "/file", client.Any, nil)
			return err != nil
		})
		n.wantExit(1)
	})
	t.Run("on a failed start", func(t *testing.T) {
		t.Parallel()
		n := newLoggingNode(t)
		n.start(fullPipe(t), "--history", "0")
		n.wantExit(1)
	})
}

func TestWatchCommandEndsWhenItsOutputIsClosed(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	reader, writer, err := os.Pipe()
	testutil.Must(t, err)
	defer writer.Close()
	reader.Close()
	watch := exec.CommandContext(patiently(t), harness.Binary(t),
		"watch", "--addr", n.ObigAddr, "--from", "1", "/**")
	watch.Stdout = writer
	err = watch.Run()
	if err == nil || watch.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGPIPE {
		t.Errorf("the command ended with %v", err)
	}
}
