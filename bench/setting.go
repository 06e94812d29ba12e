package main

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"syscall"
)

// describeSetting says what is measured, and on what.
func describeSetting(ctx context.Context, o options, systems []system) (string, error) {
	var versions []string
	for _, s := range systems {
		version, err := s.version(ctx)
		if err != nil {
			return "", err
		}
		versions = append(versions, version)
	}
	kernel, err := output(ctx, "uname", "-sr")
	if err != nil {
		return "", err
	}
	var disk syscall.Statfs_t
	if err := syscall.Statfs(o.dir, &disk); err != nil {
		return "", err
	}
	fileSystem := fileSystems[int64(disk.Type)] //nolint:unconvert // narrower on some architectures
	cpu := procField("/proc/cpuinfo", "model name")
	gibibytes := (procBytes("/proc/meminfo", "MemTotal") + 1<<29) >> 30 // rounded
	return fmt.Sprintf("%s. %d cores (%s), %d GiB, %s%s, %s. Rounds: %d, of %v a measurement.",
		strings.Join(versions, ", "), runtime.NumCPU(), cpu, gibibytes, kernel, fileSystem,
		runtime.Version(), o.rounds, o.duration), nil
}

// fileSystems has a remark for each magic number of statfs that is worth one.
var fileSystems = map[int64]string{
	0x01021994: ", data on tmpfs (**fsync does nothing there**)",
	0xef53:     ", ext4",
	0x58465342: ", XFS",
}
