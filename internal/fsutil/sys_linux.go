package fsutil

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// allocate gives f the blocks for its first size bytes, and keeps their content.
// Its error matches errors.ErrUnsupported if the file system cannot do that.
func allocate(f *os.File, size int64) error {
	for {
		err := unix.Fallocate(int(f.Fd()), 0, 0, size)
		if !errors.Is(err, unix.EINTR) {
			return pathError("fallocate", f, err)
		}
	}
}

func dropCleanPages(f *os.File) error {
	err := unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
	return pathError("fadvise", f, err)
}

// syncFileSystem makes everything durable on the file system that holds f.
func syncFileSystem(f *os.File) error {
	err := unix.Syncfs(int(f.Fd()))
	return pathError("syncfs", f, err)
}

// syncAllFileSystems waits for the writes, though it cannot learn of their errors.
func syncAllFileSystems() error {
	unix.Sync()
	return nil
}

func pathError(op string, f *os.File, err error) error {
	if err == nil {
		return nil
	}
	return &os.PathError{Op: op, Path: f.Name(), Err: err}
}
