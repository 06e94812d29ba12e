package cli

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// caughtSignals are those that supervise handles in place of this process. It passes
// all but SIGTSTP on to the child.
var caughtSignals = []os.Signal{
	syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP,
	syscall.SIGQUIT, syscall.SIGCONT, syscall.SIGTSTP,
}

// supervise runs child and returns its exit code as a shell would. Once lost is
// closed, the child and its descendants get SIGTERM, and SIGKILL after grace.
//
// To reach those descendants, the child gets a process group of its own. That takes
// it out of the terminal's foreground, so supervise passes on the signals that this
// process gets, and lends the child the terminal when it wants it. Ctrl-Z suspends
// neither process, because the lock's session has to be renewed.
func supervise(
	ctx context.Context, child *exec.Cmd, lost <-chan struct{}, grace time.Duration,
) (int, error) {
	signals := make(chan os.Signal, 8)
	for _, sig := range caughtSignals {
		// A signal that is ignored, as under nohup, stays so for the child to inherit.
		if !signal.Ignored(sig) {
			signal.Notify(signals, sig)
		}
	}
	defer signal.Stop(signals)
	// A signal that came before Notify has ended ctx, and would never reach the child.
	if err := ctx.Err(); err != nil {
		return 0, err
	}

	// Linux sends Pdeathsig when the thread that started the child ends, not when the
	// process does. So this goroutine keeps that thread for as long as the child runs.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	child.SysProcAttr = childAttributes()
	child.WaitDelay = time.Second
	if err := child.Start(); err != nil {
		return 0, &exitError{code: exitCannotRun, err: err}
	}
	group := processGroup(child.Process.Pid)
	// awaitLeader reaps the child, so Wait only finishes the copying of its output.
	defer child.Wait() //nolint:errcheck // it fails for a child that has been reaped
	defer passTerminal(int(group), syscall.Getpgrp())

	exited := make(chan int, 1)
	go func() { exited <- group.awaitLeader() }()
	var kill <-chan time.Time // set between the SIGTERM and the SIGKILL
	for {
		select {
		case sig := <-signals:
			if sig != syscall.SIGTSTP {
				group.signal(sig.(syscall.Signal))
			}
		case <-lost:
			group.signal(syscall.SIGTERM)
			lost = nil
			kill = time.After(grace)
		case <-kill:
			group.signal(syscall.SIGKILL)
			kill = nil
		case code := <-exited:
			// Descendants that outlive the child get the rest of the grace, and no more.
			if kill != nil && group.exists() {
				<-kill
				group.signal(syscall.SIGKILL)
			}
			return code, nil
		}
	}
}

// processGroup is the id of a process group, which is also the process id of its leader.
type processGroup int

func (g processGroup) signal(sig syscall.Signal) {
	_ = syscall.Kill(-int(g), sig) // it fails only if the group is gone
}

// exists reports whether any process is left in the group.
func (g processGroup) exists() bool {
	return syscall.Kill(-int(g), 0) == nil
}

// awaitLeader waits for the group's leader to end, and returns its exit code as a shell
// would. Unlike exec.Cmd.Wait, it also sees the leader stop. It then resumes a group
// that was stopped by Ctrl-Z, or by using the terminal from the background.
func (g processGroup) awaitLeader() (code int) {
	for {
		var status syscall.WaitStatus
		_, err := syscall.Wait4(int(g), &status, syscall.WUNTRACED, nil)
		switch {
		case errors.Is(err, syscall.EINTR):
			continue
		case err != nil:
			return exitFailure
		case status.Exited():
			return status.ExitStatus()
		case status.Signaled():
			return 128 + int(status.Signal())
		case status.StopSignal() == syscall.SIGTSTP:
			g.signal(syscall.SIGCONT)
		case status.StopSignal() == syscall.SIGTTIN, status.StopSignal() == syscall.SIGTTOU:
			passed := passTerminal(syscall.Getpgrp(), int(g))
			if passed {
				g.signal(syscall.SIGCONT)
			}
		}
	}
}

// passTerminal makes the process group to the terminal's foreground, provided that
// from is the foreground. It reports whether it did.
func passTerminal(from, to int) bool {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	foreground, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	if err != nil || foreground != from {
		return false
	}
	// Taking the terminal back from the background would otherwise stop this process.
	signal.Ignore(syscall.SIGTTOU)
	err = unix.IoctlSetPointerInt(int(terminal.Fd()), unix.TIOCSPGRP, to)
	return err == nil
}
