package datadir

import (
	"os"

	"kvd/internal/fsutil"
	"kvd/store"
)

// AdoptIncoming finishes a snapshot install that a crash interrupted. The store must not be open.
func (d *Dir) AdoptIncoming() error {
	if !Exists(d.IncomingPath()) {
		return nil
	}
	incoming, err := store.Inspect(d.IncomingPath())
	if err != nil {
		return err
	}
	if current, err := store.Inspect(d.StorePath()); err == nil && current.Applied >= incoming.Applied {
		return os.Remove(d.IncomingPath())
	}
	return fsutil.Rename(d.IncomingPath(), d.StorePath())
}
