package harness

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"kvd/internal/testutil"
)

// shownLines is how much of the end of a process's log a failed test shows.
const shownLines = 60

var crashReport = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: )`)

// Command describes a run of kvd. It inherits no KVD_ or DOOZER_ variable.
type Command struct {
	Binary string // empty for the one under test
	Args   []string
	Env    []string // NAME=value
	Dir    string
	Stdin  io.Reader
}

// Process is one run of kvd. It is killed when its test ends.
type Process struct {
	t              testing.TB
	name           string
	cmd            *exec.Cmd
	failpoints     *os.File
	stdout, stderr transcript
	exited         chan struct{}
}

// transcript is an output that can be read while the process writes it.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (s *transcript) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *transcript) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

// Run runs kvd to its end.
func Run(t testing.TB, args ...string) *Process {
	t.Helper()
	p := Command{Args: args}.Start(t)
	p.Wait()
	return p
}

// Start runs the command in the background.
func (c Command) Start(t testing.TB) *Process {
	t.Helper()
	if c.Binary == "" {
		c.Binary = Binary(t)
	}
	// Failpoint settings reach the process through a pipe, as its descriptor 3.
	theirs, ours, err := os.Pipe()
	testutil.Must(t, err)
	defer theirs.Close()
	p := &Process{
		t:          t,
		name:       "kvd " + strings.Join(c.Args, " "),
		cmd:        exec.Command(c.Binary, c.Args...),
		failpoints: ours,
		exited:     make(chan struct{}),
	}
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "KVD_") || strings.HasPrefix(v, "DOOZER_")
	})
	own := []string{"FAILPOINT_FD=3", "GORACE=atexit_sleep_ms=0"}
	p.cmd.Env = slices.Concat(inherited, own, c.Env)
	p.cmd.Dir = c.Dir
	p.cmd.Stdin = c.Stdin
	p.cmd.Stdout = &p.stdout
	p.cmd.Stderr = &p.stderr
	p.cmd.ExtraFiles = []*os.File{theirs}
	p.cmd.SysProcAttr = diesWithParent()
	p.cmd.WaitDelay = time.Second

	started := make(chan error)
	go func() {
		defer close(p.exited)
		defer ours.Close()
		// Linux kills the process when the thread that started it ends, so that thread
		// must last until the process has exited.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		started <- err
		if err == nil {
			_ = p.cmd.Wait()
		}
	}()
	if err := <-started; err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.finish)
	return p
}

// finish kills the process, fails the test if it crashed, and shows its log if the
// test has failed.
func (p *Process) finish() {
	p.Kill()
	log := p.Log()
	if at := crashReport.FindStringIndex(log); at != nil {
		p.t.Errorf("%s crashed or raced:\n%.8000s", p.name, log[at[0]:])
	}
	if p.t.Failed() {
		lines := strings.SplitAfter(log, "\n")
		tail := strings.Join(lines[max(0, len(lines)-shownLines):], "")
		p.t.Logf("log of %s (%v):\n%s", p.name, p.cmd.ProcessState, tail)
	}
}

// Pid returns the process id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Stdout returns what the process has written to its standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Log returns what the process has written to its standard error so far.
func (p *Process) Log() string { return p.stderr.String() }

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Signal sends a signal, unless the process has exited.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Kill sends SIGKILL and waits.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Stop sends SIGTERM, waits, and fails the test unless the exit is clean.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	code := p.Wait()
	if code != 0 {
		p.t.Errorf("%s exited with %d on SIGTERM", p.name, code)
	}
}

// Wait returns the exit code, which is -1 after death by a signal.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(testutil.Patience):
		p.t.Fatalf("%s does not exit", p.name)
	}
	return p.cmd.ProcessState.ExitCode()
}

// WaitLog waits until the standard error contains text.
func (p *Process) WaitLog(text string) {
	p.t.Helper()
	testutil.Retry(p.t, fmt.Sprintf("%q from %s", text, p.name), func() error {
		running := p.Running()
		if strings.Contains(p.Log(), text) {
			return nil
		}
		if !running {
			p.t.Fatalf("%s exited without saying %q", p.name, text)
		}
		return errors.New("it is not in the log")
	})
}

// Failpoint applies a setting of package failpoint/inject. It returns once that is in
// force or the process has exited.
func (p *Process) Failpoint(setting string) {
	p.t.Helper()
	receipts := func() int { return strings.Count(p.Log(), "failpoint set: "+setting+"\n") }
	before := receipts()
	_, _ = fmt.Fprintln(p.failpoints, setting)
	testutil.Retry(p.t, "the failpoint "+setting, func() error {
		if receipts() == before && p.Running() {
			return errors.New("no receipt")
		}
		return nil
	})
}

// Hit reports whether a failpoint has acted.
func (p *Process) Hit(name string) bool {
	return strings.Contains(p.Log(), "failpoint hit: "+name+"\n")
}
