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

	lock        *os.File
	stopWarming func() // nil unless warmStore has begun
}

// StorePath is the bbolt file of the store.
func (d *Dir) StorePath() string { return filepath.Join(d.Path, "store.db") }

// IncomingPath is a store file that has been received whole and is not yet in use.
func (d *Dir) IncomingPath() string { return filepath.Join(d.Path, "incoming.db") }

// VotesPath is the bbolt file of raft's term, vote and snapshot record.
func (d *Dir) VotesPath() string { return filepath.Join(d.Path, "raft.db") }

// LogPath is the directory of raft's log.
func (d *Dir) LogPath() string { return filepath.Join(d.Path, "log") }

func (d *Dir) identityPath() string { return filepath.Join(d.Path, identityFile) }

// Open locks the directory, which it creates if need be, and removes what a
// crash left unfinished. It refuses a directory that holds other files than kvd's.
// What is read from the directory afterwards is on the disk, not just in the page cache.
func Open(path string) (*Dir, error) {
	d, err := create(path)
	if err != nil {
		return nil, err
	}
	if err := d.claim(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// create returns the directory, which it makes if need be, without locking it.
func create(path string) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the data directory: %w", err)
	}
	lock, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	return &Dir{Path: path, lock: lock}, nil
}

// Close unlocks the directory.
func (d *Dir) Close() error {
	if d.stopWarming != nil {
		d.stopWarming()
	}
	return d.lock.Close()
}

// claim locks the directory and tidies it. Nothing is removed until the lock is
// held and the directory is known to be kvd's.
func (d *Dir) claim() error {
	if err := d.takeLock(syscall.LOCK_EX); err != nil {
		return err
	}
	if err := d.checkContents(); err != nil {
		return err
	}
	if err := d.removeTempFiles(); err != nil {
		return err
	}
	if err := d.dropCaches(); err != nil {
		return err
	}
	d.warmStore()
	return nil
}

// takeLock takes the kernel's lock of the given kind, without waiting.
func (d *Dir) takeLock(kind int) error {
	err := syscall.Flock(int(d.lock.Fd()), kind|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return fmt.Errorf("the data directory %s is locked by another kvd", d.Path)
	}
	return err
}

// checkContents accepts a directory that has an identity, or is as good as empty.
func (d *Dir) checkContents() error {
	if IsDataDir(d.Path) {
		return os.RemoveAll(d.restoreMarkPath()) // a crash can leave it after a complete restore
	}
	if Exists(d.restoreMarkPath()) {
		return fmt.Errorf("a restore into %s was cut short: run `kvd restore` again", d.Path)
	}
	return d.checkEmpty()
}

// checkEmpty accepts a directory that holds only hidden files, the lost+found
// of a mount point, and what a crash left before the first identity was written.
func (d *Dir) checkEmpty() error {
	files, err := os.ReadDir(d.Path)
	if err != nil {
		return err
	}
	if Exists(d.StorePath()) {
		return missing(d.identityPath())
	}
	for _, f := range files {
		name := f.Name()
		if name == "lost+found" || isHidden(name) || strings.HasPrefix(name, identityFile) {
			continue
		}
		return fmt.Errorf("%s is not a kvd data directory: it holds %q; give --data an empty one",
			d.Path, name)
	}
	return nil
}

// removeTempFiles removes the unfinished files. It goes on after a failure.
func (d *Dir) removeTempFiles() error {
	var errs []error
	for _, dir := range []string{d.Path, d.LogPath()} {
		files, _ := os.ReadDir(dir) // there may be no log yet
		for _, f := range files {
			if strings.HasSuffix(f.Name(), fsutil.TempSuffix) && !isHidden(f.Name()) {
				err := os.Remove(filepath.Join(dir, f.Name()))
				errs = append(errs, err)
			}
		}
	}
	return errors.Join(errs...)
}

func isHidden(name string) bool { return strings.HasPrefix(name, ".") }

// IsDataDir reports whether path is a node's data directory.
func IsDataDir(path string) bool { return Exists(filepath.Join(path, identityFile)) }

// Exists reports whether anything is at path.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// openStopped is Open for an offline job. It never creates a directory, and it
// refuses one whose identity is damaged or of a newer format.
func openStopped(path string) (*Dir, error) {
	if !IsDataDir(path) {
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
