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

// supervise runs child and returns its exit code as a shell would. Once lost is
// closed, the child and its descendants get SIGTERM, and SIGKILL after grace.
//
// To reach those descendants the child has a process group of its own. So the
// signals that this process gets are passed on, and the terminal is lent when the
// child wants it. Ctrl-Z suspends neither: the lock has to be renewed.
func supervise(ctx context.Context, child *exec.Cmd, lost <-chan struct{}, grace time.Duration) (int, error) {
	signals := make(chan os.Signal, 8)
	for _, sig := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGCONT, syscall.SIGTSTP} {
		if !signal.Ignored(sig) { // as under nohup, which the child must inherit
			signal.Notify(signals, sig)
		}
	}
	defer signal.Stop(signals)
	if err := ctx.Err(); err != nil {
		return 0, err
	}

	// A child that is to die with its parent dies with the thread that started it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	child.SysProcAttr = childAttributes()
	child.WaitDelay = time.Second
	if err := child.Start(); err != nil {
		return 0, &exitError{exitCannotRun, err}
	}
	group := processGroup(child.Process.Pid)
	defer child.Wait() //nolint:errcheck // the status is taken below; this only finishes the copying of output
	defer passTerminal(int(group), syscall.Getpgrp())

	exited := make(chan int, 1)
	go func() { exited <- group.awaitLeader() }()
	var kill <-chan time.Time
	for {
		select {
		case sig := <-signals:
			if sig != syscall.SIGTSTP {
				group.signal(sig.(syscall.Signal))
			}
		case <-lost:
			group.signal(syscall.SIGTERM)
			lost, kill = nil, time.After(grace)
		case <-kill:
			group.signal(syscall.SIGKILL)
			kill = nil
		case code := <-exited:
			if kill != nil && syscall.Kill(-int(group), 0) == nil {
				<-kill
				group.signal(syscall.SIGKILL)
			}
			return code, nil
		}
	}
}

// processGroup is also the process id of the group's leader.
type processGroup int

func (g processGroup) signal(sig syscall.Signal) {
	_ = syscall.Kill(-int(g), sig) // it fails only if the group is gone
}

func (g processGroup) awaitLeader() (code int) {
	for {
		var status syscall.WaitStatus
		switch _, err := syscall.Wait4(int(g), &status, syscall.WUNTRACED, nil); {
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return exitFailure
		case status.Exited():
			return status.ExitStatus()
		case status.Signaled():
			return 128 + int(status.Signal())
		case status.StopSignal() == syscall.SIGTSTP:
			g.signal(syscall.SIGCONT)
		case status.StopSignal() == syscall.SIGTTIN, status.StopSignal() == syscall.SIGTTOU:
			if passTerminal(syscall.Getpgrp(), int(g)) {
				g.signal(syscall.SIGCONT)
			}
		}
	}
}

// passTerminal makes one process group the foreground, if the other is now.
func passTerminal(from, to int) bool {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	if owner, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP); err != nil || owner != from {
		return false
	}
	signal.Ignore(syscall.SIGTTOU) // or taking the terminal back would stop this process
	return unix.IoctlSetPointerInt(int(terminal.Fd()), unix.TIOCSPGRP, to) == nil
}
