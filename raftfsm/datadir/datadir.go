// Package datadir is a node's data directory: what is in it, whose it is, and
// the jobs that are done on it while no node runs.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"kvd/internal/fsutil"
)

// Dir is a data directory that this process has locked.
type Dir struct {
	Path string
	lock *os.File
}

// StorePath is the bbolt file of the store.
func (d *Dir) StorePath() string { return filepath.Join(d.Path, "store.db") }

// IncomingPath is a store file that has been received whole and is not yet in use.
func (d *Dir) IncomingPath() string { return filepath.Join(d.Path, "incoming.db") }

// VotesPath is the bbolt file of raft's term, vote and snapshot record.
func (d *Dir) VotesPath() string { return filepath.Join(d.Path, "raft.db") }

// LogPath is the directory of raft's log.
func (d *Dir) LogPath() string { return filepath.Join(d.Path, "log") }

// Open locks the directory, creating it if need be, and refuses one that holds other things.
func Open(path string) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the data directory: %w", err)
	}
	lock, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	d := &Dir{Path: path, lock: lock}
	if err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		err = fmt.Errorf("the data directory %s is locked by another kvd", path)
	}
	if err == nil {
		err = d.tidy()
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return d, nil
}

// Close unlocks the directory.
func (d *Dir) Close() error { return d.lock.Close() }

// tidy removes what a crash left unfinished, once the directory is known to be kvd's.
func (d *Dir) tidy() error {
	files, err := os.ReadDir(d.Path)
	if err != nil {
		return err
	}
	if !Holds(d.Path) {
		if Exists(d.StorePath()) {
			return &fsutil.DamageError{Path: filepath.Join(d.Path, identityFile), Cause: "it is missing"}
		}
		for _, f := range files {
			name := f.Name()
			if name != "lost+found" && name[0] != '.' && !strings.HasPrefix(name, identityFile) {
				return fmt.Errorf("%s is not a kvd data directory: it holds %q; give --data an empty one", d.Path, name)
			}
		}
	}
	for _, dir := range []string{d.Path, d.LogPath()} {
		files, _ := os.ReadDir(dir) // there may be no log yet
		for _, f := range files {
			if strings.HasSuffix(f.Name(), fsutil.TempSuffix) && f.Name()[0] != '.' {
				err = errors.Join(err, os.Remove(filepath.Join(dir, f.Name())))
			}
		}
	}
	return err
}

// Holds reports whether path is a node's data directory.
func Holds(path string) bool { return Exists(filepath.Join(path, identityFile)) }

// Exists reports whether anything is at path.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// Scratch returns an empty file that has no name, and so vanishes when it is closed.
func (d *Dir) Scratch() (*os.File, error) {
	f, err := os.CreateTemp(d.Path, "scratch.*"+fsutil.TempSuffix)
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func openStopped(path string) (*Dir, error) {
	if !Holds(path) {
		return nil, fmt.Errorf("%s is not a kvd data directory", path)
	}
	d, err := Open(path)
	if err != nil {
		return nil, err
	}
	if _, err := d.Identity(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// StoreBytes returns the size of the store file, or 0 if that cannot be told.
func (d *Dir) StoreBytes() int64 {
	info, err := os.Stat(d.StorePath())
	if err != nil {
		return 0
	}
	return info.Size()
}
