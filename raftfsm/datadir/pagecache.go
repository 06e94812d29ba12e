package datadir

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
)

// trustPageCache breaks a build on purpose, to show that the test of a failed sync can fail.
var trustPageCache = failpoint.Tune("trust-page-cache", 0) != 0

// dropCaches makes sure that whatever is read from the directory next is on the
// disk. The last process may have ended before a sync, or because one failed.
// It goes on after a failure.
func (d *Dir) dropCaches() error {
	if trustPageCache {
		return nil
	}
	paths := []string{d.identityPath(), d.StorePath(), d.IncomingPath(), d.VotesPath()}
	segments, _ := os.ReadDir(d.LogPath()) // a log that cannot be listed is reported by its reader
	for _, segment := range segments {
		if segment.Type().IsRegular() && filepath.Ext(segment.Name()) == ".log" {
			paths = append(paths, filepath.Join(d.LogPath(), segment.Name()))
		}
	}
	var errs []error
	note := func(err error) {
		if !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	for _, path := range paths {
		note(fsutil.DropCache(path))
	}
	note(fsutil.SyncDir(d.LogPath()))
	note(fsutil.SyncDir(d.Path))
	return errors.Join(errs...)
}

// warmStore reads the store file back into the cache, in the background, until
// the directory is closed. bbolt would fetch it a page at a time, which is many
// times slower. Errors are left for the store to meet.
func (d *Dir) warmStore() {
	file, err := os.Open(d.StorePath())
	if err != nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	d.stopWarming = func() {
		cancel()
		<-done
	}
	go func() {
		defer close(done)
		defer file.Close()
		buf := make([]byte, 1<<20)
		for ctx.Err() == nil {
			if _, err := file.Read(buf); err != nil {
				return
			}
		}
	}()
}
