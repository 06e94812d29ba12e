package store

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// punchHole frees the room of a range of the file, which then reads as zeros.
func punchHole(file *os.File, offset, size int64) error {
	const mode = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	for {
		err := unix.Fallocate(int(file.Fd()), mode, offset, size)
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
