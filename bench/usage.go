package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const memoryInterval = 50 * time.Millisecond

// usage is the CPU time that the nodes together, and this program, had used at one moment.
type usage struct {
	at             time.Time
	server, client time.Duration
}

func (c *cluster) usage() (usage, error) {
	nodes, nodesErr := c.cpuTimes()
	client, err := cpuTime(os.Getpid())
	u := usage{at: time.Now(), client: client}
	for _, used := range nodes {
		u.server += used
	}
	return u, errors.Join(nodesErr, err)
}

// cpuTimes is the CPU time that each node has used.
func (c *cluster) cpuTimes() (times [nodeCount]time.Duration, err error) {
	for i, p := range c.nodes {
		times[i], err = cpuTime(p.cmd.Process.Pid)
		if err != nil {
			return times, err
		}
	}
	return times, nil
}

// sampleMemory starts sampling each node's own memory. The function that it returns
// stops the sampling and gives each node's peak.
func (c *cluster) sampleMemory() func() [nodeCount]int64 {
	var peaks [nodeCount]int64
	var sampler sync.WaitGroup
	nodes := slices.Clone(c.nodes)
	ctx, cancel := context.WithCancel(context.Background())
	sampler.Go(func() {
		for {
			for i, p := range nodes {
				peaks[i] = max(peaks[i], ownMemory(p.cmd.Process.Pid))
			}
			if err := sleep(ctx, memoryInterval); err != nil {
				return
			}
		}
	})
	return func() [nodeCount]int64 {
		cancel()
		sampler.Wait()
		return peaks
	}
}

// cpuTime is the user and system time that a process has used. It reads the process's CPU
// clock, because /proc counts in steps of 10 ms.
func cpuTime(pid int) (time.Duration, error) {
	// This is the id that clock_getcpuclockid(3) returns on Linux.
	const schedulerClock = 2
	clock := int32(^pid<<3 | schedulerClock)
	var used unix.Timespec
	if err := unix.ClockGettime(clock, &used); err != nil {
		return 0, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
	}
	return time.Duration(used.Nano()), nil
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
		left, right, _ := strings.Cut(line, ":")
		if strings.TrimSpace(left) == name {
			return strings.TrimSpace(right)
		}
	}
	return ""
}
