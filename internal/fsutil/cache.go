package fsutil

import (
	"errors"
	"os"
)

// DropCache makes the next reads of a file come from the disk. No process may
// have the file mapped. The cache is dropped even if the sync before it fails.
//
// When a write to the disk fails, Linux reports that to one sync, and keeps the
// unwritten pages in its cache, marked clean. A process that starts afterwards
// would read data that are not on the disk, and its own syncs would succeed.
// Writing the same bytes again does not cure that on ext4.
func DropCache(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	syncErr := f.Sync() // only clean pages can be dropped
	dropErr := dropCleanPages(f)
	closeErr := f.Close()
	return errors.Join(syncErr, dropErr, closeErr)
}
