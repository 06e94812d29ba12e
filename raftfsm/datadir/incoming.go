package datadir

import (
	"os"

	"kvd/internal/fsutil"
	"kvd/store"
)

// FinishInstall finishes the install of a snapshot that a crash interrupted. The
// store must not be open.
//
// Raft's record of a snapshot is written before the store is replaced, and the
// store must never start out behind that record. So a snapshot that was received
// whole replaces the store. If the store can be read and is at least as far on,
// the snapshot is deleted instead.
func (d *Dir) FinishInstall() error {
	if !Exists(d.IncomingPath()) {
		return nil
	}
	incoming, err := store.Inspect(d.IncomingPath())
	if err != nil {
		return err
	}
	current, err := store.Inspect(d.StorePath())
	if err == nil && current.Applied >= incoming.Applied {
		return os.Remove(d.IncomingPath())
	}
	return fsutil.Rename(d.IncomingPath(), d.StorePath())
}
