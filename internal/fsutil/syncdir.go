package fsutil

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// SyncDir makes the creations, renames and removals in dir durable. A directory
// that may not be read cannot be opened, so then its whole file system is synced.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if errors.Is(err, fs.ErrPermission) {
		return syncUnreadable(dir)
	}
	if err != nil {
		return err
	}
	syncErr := d.Sync()
	closeErr := d.Close()
	return errors.Join(syncErr, closeErr)
}

// syncUnreadable syncs the file system of dir through the nearest directory
// above it that can be opened. If that file system has none, it syncs them all.
func syncUnreadable(dir string) error {
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	above := openAncestor(dir, deviceOf(info))
	if above != nil {
		defer above.Close()
		return syncFileSystem(above)
	}
	if err := syncAllFileSystems(); err != nil {
		return fmt.Errorf("cannot sync %s without the permission to read it: %w", dir, err)
	}
	return nil
}

// openAncestor opens a directory above dir that is on the device, or returns nil.
func openAncestor(dir string, device uint64) *os.File {
	path, err := filepath.Abs(dir)
	if err != nil {
		return nil
	}
	for path != filepath.Dir(path) {
		path = filepath.Dir(path)
		f, err := os.Open(path)
		if err != nil {
			continue
		}
		info, err := f.Stat()
		if err == nil && deviceOf(info) == device {
			return f
		}
		_ = f.Close()
	}
	return nil
}

func deviceOf(info fs.FileInfo) uint64 {
	return uint64(info.Sys().(*syscall.Stat_t).Dev) //nolint:unconvert // it is an int32 on macOS
}
