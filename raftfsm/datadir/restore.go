package datadir

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"kvd/internal/failpoint"
	"kvd/internal/fsutil"
	"kvd/store"
)

// restoreMarkPath is an empty file that exists while a restore runs. Without an
// identity beside it, it shows that the restore was cut short, so that no node
// starts here and another restore may replace the store.
func (d *Dir) restoreMarkPath() string { return d.identityPath() + ".restoring" }

// Restore fills an empty directory from a backup, and returns the position of
// its store. The node that is started on it bootstraps a new cluster, which keeps
// the backup's revisions. If the backup is bad, the directory is left empty.
// After a crash, Restore can be run again.
func Restore(path string, from io.Reader) (store.Position, error) {
	return RestoreBumped(path, from, 0)
}

// RestoreBumped is Restore, but raises the revision by bump unless that is 0.
// See store.BumpRevision.
func RestoreBumped(path string, from io.Reader, bump store.Revision) (store.Position, error) {
	d, err := openToRestore(path)
	if err != nil {
		return store.Position{}, err
	}
	defer d.Close()
	if err := fsutil.WriteFile(d.restoreMarkPath(), nil); err != nil {
		return store.Position{}, err
	}
	pos, err := d.fillFrom(from, bump)
	if err != nil && !IsDataDir(path) {
		return pos, errors.Join(err, d.undoRestore())
	}
	if err != nil {
		return pos, err
	}
	return pos, os.Remove(d.restoreMarkPath())
}

// openToRestore is Open for a directory that is empty, or holds only what a
// restore that was cut short has left.
func openToRestore(path string) (*Dir, error) {
	d, err := create(path)
	if err != nil {
		return nil, err
	}
	if err := d.claimToRestore(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Dir) claimToRestore() error {
	if err := d.takeLock(syscall.LOCK_EX); err != nil {
		return err
	}
	if IsDataDir(d.Path) {
		return fmt.Errorf("%s already holds a node's data; restore never overwrites, "+
			"so give --data a new directory", d.Path)
	}
	if Exists(d.restoreMarkPath()) {
		if err := d.removeStore(); err != nil {
			return err
		}
	}
	if err := d.checkEmpty(); err != nil {
		return err
	}
	return d.removeTempFiles()
}

// undoRestore removes what a restore that has failed has made.
func (d *Dir) undoRestore() error {
	if err := d.removeStore(); err != nil {
		return err
	}
	return os.Remove(d.restoreMarkPath())
}

func (d *Dir) removeStore() error {
	if err := os.RemoveAll(d.StorePath()); err != nil {
		return err
	}
	return fsutil.SyncDir(d.Path)
}

func (d *Dir) fillFrom(backup io.Reader, bump store.Revision) (store.Position, error) {
	// The name is one that a directory without an identity may hold.
	staged := d.identityPath() + ".store" + fsutil.TempSuffix
	defer os.Remove(staged)
	pos, err := Unpack(backup, staged)
	if err != nil {
		return pos, err
	}
	if bump != 0 {
		if pos.Applied == 0 {
			// Nodes that join such a cluster are sent no snapshot, and would miss the bump.
			return pos, errors.New("the backup is empty: it has no revision to bump")
		}
		if err := store.BumpRevision(staged, bump); err != nil {
			return pos, err
		}
	}
	if err := store.Compact(staged); err != nil { // this also syncs it
		return pos, err
	}
	pos, err = store.Inspect(staged)
	if err != nil {
		return pos, err
	}

	id, err := d.Identity()
	if err != nil {
		return pos, err
	}
	// The identity comes last, so that no node can start here without the store.
	if err := fsutil.Rename(staged, d.StorePath()); err != nil {
		return pos, err
	}
	if err := failpoint.Hit("restore/renamed"); err != nil {
		return pos, err
	}
	return pos, d.Save(id)
}
