package store

import (
	"errors"
	"os"
	"runtime/debug"
	"sync/atomic"
	"syscall"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
)

// A storeFile is the file of an open store.
type storeFile struct {
	db *bolt.DB
	// file is a second handle on it, to punch holes and to read past bbolt's memory map.
	file     *os.File
	pageSize int64
	// length is the size of the pages as of the last commit. bbolt never shrinks a file.
	length *atomic.Int64
	// saved is what the file had when it was opened, until the store takes that over.
	saved *deferred
}

func openStoreFile(path string) (storeFile, checkpoint, error) {
	db, last, err := openFile(path)
	if err != nil {
		return storeFile{}, last, err
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return storeFile{}, last, errors.Join(err, db.Close())
	}
	pageSize := int64(db.Info().PageSize)
	f := storeFile{db: db, file: file, pageSize: pageSize, length: new(atomic.Int64)}
	if err := f.noteLength(); err != nil {
		return storeFile{}, last, errors.Join(err, f.abandon())
	}
	f.saved, err = loadDeferred(db)
	if err != nil {
		return storeFile{}, last, errors.Join(err, f.abandon())
	}
	return f, last, nil
}

// noteLength must follow each commit.
func (f storeFile) noteLength() error {
	return f.db.View(func(tx *bolt.Tx) error {
		f.length.Store(tx.Size())
		return nil
	})
}

// allocatedBytes returns the room that the file takes on its disk, which leaves out its holes.
func (f storeFile) allocatedBytes() int64 {
	const blockSize = 512
	var stat syscall.Stat_t
	if err := syscall.Fstat(int(f.file.Fd()), &stat); err != nil {
		return f.length.Load()
	}
	return stat.Blocks * blockSize
}

// checkLength reports a file that has shrunk since the last commit. bbolt would
// meet that as a fault in its memory map, or grow the file again around a hole.
func (f storeFile) checkLength(path string) error {
	want := f.length.Load()
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < want {
		return &fsutil.DamageError{Path: path, Cause: truncation(info.Size(), want)}
	}
	return nil
}

// close marks the file as clean and closes it, unless it meets damage on the way.
func (f storeFile) close(path string) (err error) {
	if err := f.checkLength(path); err != nil {
		return errors.Join(err, f.abandon())
	}
	defer f.file.Close()
	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer recoverDamage(path, &err)
	return closeFile(f.db)
}

// abandon closes the file without writing to it. It waits for open transactions.
func (f storeFile) abandon() error {
	dbErr := f.db.Close()
	fileErr := f.file.Close()
	return errors.Join(dbErr, fileErr)
}
