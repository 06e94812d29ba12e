package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// clockTick is the unit of the times in /proc, on every Linux architecture.
const clockTick = 10 * time.Millisecond

// A process is a server that this program started.
type process struct {
	cmd    *exec.Cmd
	log    string
	exited chan struct{}
}

func startProcess(args []string, logPath string) (*process, error) {
	log, err := os.OpenFile(logPath, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { // servers run with their defaults
		prefix, _, _ := strings.Cut(variable, "_")
		return prefix == "KVD" || prefix == "ETCD" || prefix == "DOOZER"
	})
	// Ctrl-C reaches only the harness, and a harness that is killed takes its servers along.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &process{cmd: cmd, log: logPath, exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
		close(p.exited)
	}()
	return p, nil
}

// stop sends a signal and waits for the exit.
func (p *process) stop(ctx context.Context, signal syscall.Signal) error {
	if err := p.cmd.Process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	select {
	case <-p.exited:
		return nil
	case <-time.After(patience):
		return fmt.Errorf("%s still runs %v after signal %d", p.cmd.Path, patience, signal)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// failure is nil while the process runs, and then quotes the end of its log.
func (p *process) failure() error {
	select {
	case <-p.exited:
		log, _ := os.ReadFile(p.log)
		return fmt.Errorf("%s ended (%v); its log ends:\n%s", p.cmd.Path, p.cmd.ProcessState, log[max(0, len(log)-4096):])
	default:
		return nil
	}
}

// cpuTime is the user and system time that a process has used.
func cpuTime(pid int) (time.Duration, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, err
	}
	// The fields are counted from the end of the command's name, which may hold spaces.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	user, userErr := strconv.Atoi(fields[11])
	system, systemErr := strconv.Atoi(fields[12])
	return time.Duration(user+system) * clockTick, errors.Join(userErr, systemErr)
}

// ownMemory is the resident bytes that are not pages of files, or 0 once the process has gone.
func ownMemory(pid int) int64 {
	return procBytes(fmt.Sprintf("/proc/%d/status", pid), "RssAnon")
}

func procBytes(path, name string) int64 {
	kib, _ := strconv.ParseInt(strings.TrimSuffix(procField(path, name), " kB"), 10, 64)
	return kib << 10
}

// procField returns a value from a file of "name: value" lines, or "".
func procField(path, name string) string {
	text, _ := os.ReadFile(path)
	return field(string(text), name)
}

func field(text, name string) string {
	for line := range strings.Lines(text) {
		if left, right, _ := strings.Cut(line, ":"); strings.TrimSpace(left) == name {
			return strings.TrimSpace(right)
		}
	}
	return ""
}
