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
// the snapshot is deleted instead. So is a damaged snapshot: the leader sends
// another, unless the record was written, and then the start fails.
func (d *Dir) FinishInstall() error {
	if !Exists(d.IncomingPath()) {
		return nil
	}
	current, storeErr := store.Inspect(d.StorePath())
	incoming, err := store.Verify(d.IncomingPath())
	_, damaged := asDamage(err)
	switch {
	case damaged && storeErr == nil:
		return os.Remove(d.IncomingPath())
	case err != nil:
		return err
	case storeErr == nil && current.Applied >= incoming.Applied:
		return os.Remove(d.IncomingPath())
	default:
		return fsutil.Rename(d.IncomingPath(), d.StorePath())
	}
}
