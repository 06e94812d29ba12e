//go:build faults

// Package inject makes the failpoints of a binary that links it act on a test's settings.
//
// A setting is NAME=ACTION, or NAME=ACTION@N to act from the Nth hit on:
//
//	crash   die by SIGKILL
//	stall   block until the point is set again
//	150ms   take that much longer, or any other duration
//	eio     fail with an I/O error
//	enospc  fail for want of space
//	off     do nothing
//
// A number in place of the action is the value for Tune, and max-file-bytes=N
// has the kernel refuse every write that reaches past N bytes of a file.
//
// Settings come from the variable FAILPOINTS, separated by spaces, and later as
// lines on the descriptor that FAILPOINT_FD names. The process ends when that
// descriptor does, so that it cannot outlive its test. Each of those lines, and
// the first effect of each setting, is reported on stderr.
package inject

import (
	"bufio"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"kvd/internal/failpoint"
)

// A point is the current setting of one failpoint.
type point struct {
	action   string
	first    int64 // the first hit that acts
	hits     atomic.Int64
	replaced chan struct{} // closed by the next setting, which ends a stall
}

var points sync.Map // by name

// injector implements failpoint.Injector.
type injector struct{}

func init() {
	failpoint.Install(injector{})
	for setting := range strings.FieldsSeq(os.Getenv("FAILPOINTS")) {
		set(setting)
	}
	if fd, err := strconv.Atoi(os.Getenv("FAILPOINT_FD")); err == nil {
		go readSettings(os.NewFile(uintptr(fd), "failpoints"))
	}
}

// readSettings applies each line of the test's pipe, and ends the process when the pipe ends.
func readSettings(pipe *os.File) {
	lines := bufio.NewScanner(pipe)
	for lines.Scan() {
		set(lines.Text())
		fmt.Fprintln(os.Stderr, "failpoint set:", lines.Text())
	}
	crash()
}

func set(setting string) {
	name, value, _ := strings.Cut(setting, "=")
	action, firstHit, _ := strings.Cut(value, "@")
	p := &point{action: action, first: 1, replaced: make(chan struct{})}
	if firstHit != "" {
		p.first = int64(number(firstHit))
	}
	if name == "max-file-bytes" {
		limitFileSize(uint64(number(value)))
	}
	old, existed := points.Swap(name, p)
	if existed {
		close(old.(*point).replaced)
	}
}

func limitFileSize(bytes uint64) {
	limit := syscall.Rlimit{Cur: bytes, Max: bytes}
	if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit); err != nil {
		panic(err)
	}
}

func number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		panic(fmt.Sprintf("failpoint: %q is not a number", text))
	}
	return n
}

func crash() {
	_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
	select {}
}

func (injector) Hit(name string) error {
	found, ok := points.Load(name)
	if !ok || found.(*point).action == "off" {
		return nil
	}
	p := found.(*point)
	hits := p.hits.Add(1)
	if hits < p.first {
		return nil
	}
	if hits == p.first {
		fmt.Fprintln(os.Stderr, "failpoint hit:", name)
	}
	switch p.action {
	case "crash":
		crash()
	case "stall":
		<-p.replaced
	case "eio":
		return syscall.EIO
	case "enospc":
		return syscall.ENOSPC
	default:
		delay, err := time.ParseDuration(p.action)
		if err != nil {
			panic(fmt.Sprintf("failpoint: unknown action %q for %s", p.action, name))
		}
		time.Sleep(delay)
	}
	return nil
}

func (injector) Tune(name string, normal int) int {
	if found, ok := points.Load(name); ok {
		return number(found.(*point).action)
	}
	return normal
}
