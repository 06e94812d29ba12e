package fsutil

import (
	"errors"
	"os"
)

// Reserve extends f with zeros to size bytes and gives it the disk blocks for
// all of them, so that a later write within that size cannot find the disk
// full. A file system that copies on write or compresses makes no such promise.
func Reserve(f *os.File, size int64) error {
	err := allocate(f, size)
	if errors.Is(err, errors.ErrUnsupported) {
		return appendZeros(f, size)
	}
	return err
}

// appendZeros writes zeros from the end of f until it has size bytes.
func appendZeros(f *os.File, size int64) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	zeros := make([]byte, 1<<20)
	for end := info.Size(); end < size; end += int64(len(zeros)) {
		count := min(int64(len(zeros)), size-end)
		if _, err := f.WriteAt(zeros[:count], end); err != nil {
			return err
		}
	}
	return nil
}
