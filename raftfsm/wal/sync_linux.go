package wal

import (
	"errors"
	"os"
	"syscall"
)

// syncData skips the file's times, which would cost a journal commit.
func syncData(f *os.File) error {
	for {
		if err := syscall.Fdatasync(int(f.Fd())); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}
