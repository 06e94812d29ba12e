//go:build !linux

package fsutil

import (
	"errors"
	"os"
	"syscall"
)

func allocate(*os.File, int64) error { return errors.ErrUnsupported }

// dropCleanPages does nothing, as these systems have no call for it.
func dropCleanPages(*os.File) error { return nil }

// syncFileSystem makes everything durable on the file system that holds f. On
// macOS, sync only starts the writes, and File.Sync waits for all on its device.
func syncFileSystem(f *os.File) error {
	if err := syscall.Sync(); err != nil {
		return err
	}
	return f.Sync()
}

func syncAllFileSystems() error { return errors.ErrUnsupported }
