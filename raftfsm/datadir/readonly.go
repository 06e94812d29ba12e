package datadir

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"kvd/internal/fsutil"
	"kvd/store"
)

// openToRead locks the directory of a stopped node for a job that writes
// nothing in it. The directory may be damaged, and its disk full or read-only.
func openToRead(path string) (*Dir, error) {
	d := &Dir{Path: path}
	if !IsDataDir(path) && !Exists(d.StorePath()) {
		return nil, fmt.Errorf("%s is not a kvd data directory", path)
	}
	var err error
	d.lock, err = os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := d.takeLock(syscall.LOCK_SH); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// hasStarted reports whether raft has ever run in the directory, which then has
// a log and a votes file. If the identity is damaged, it also returns that
// error, and goes by the files.
func (d *Dir) hasStarted() (bool, error) {
	hasFiles := Exists(d.LogPath()) || Exists(d.VotesPath())
	if !IsDataDir(d.Path) {
		return hasFiles, missing(d.identityPath())
	}
	id, err := d.Identity()
	if err != nil {
		return hasFiles, err
	}
	// A node counts as admitted only after raft has run, so this also sees
	// through damage to the name of one of the two fields.
	return id.Prepared || id.Admitted, nil
}

// verifyStore is store.Verify for a file that must exist.
func verifyStore(path string) (store.Position, error) {
	if !Exists(path) {
		return store.Position{}, missing(path)
	}
	return store.Verify(path)
}

func missing(path string) error { return &fsutil.DamageError{Path: path, Cause: "it is missing"} }

func asDamage(err error) (*fsutil.DamageError, bool) {
	return errors.AsType[*fsutil.DamageError](err)
}
