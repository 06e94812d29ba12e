package wal

import (
	"errors"
	"os"
	"syscall"
)

// syncData makes the data of f durable. It leaves out the times of the file,
// which would cost a commit of the file system's journal.
func syncData(f *os.File) error {
	for {
		if err := syscall.Fdatasync(int(f.Fd())); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}
