package store

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
)

// verifyAlwaysBelow is the size under which even a cleanly closed file is read
// through at Open. In a larger one, damage shows when the record is read.
const verifyAlwaysBelow = 256 << 20

// Inspect returns the position of the store file at path, which must not be open.
func Inspect(path string) (Position, error) {
	last, err := inspect(path, false)
	return last.pos, err
}

// inspect returns the last complete checkpoint of a file, without changing the
// file. With verify it also checks every record, unless the file is large and
// was closed cleanly.
func inspect(path string, verify bool) (last checkpoint, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return last, err
	}
	if info.Size() == 0 {
		return last, &fsutil.DamageError{Path: path, Cause: "it is empty"}
	}

	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer recoverDamage(path, &err)
	db, err := openBolt(path, true)
	if err != nil {
		return last, err
	}
	defer db.Close()
	err = db.View(func(tx *bolt.Tx) error {
		if info.Size() < tx.Size() {
			panic(truncation(info.Size(), tx.Size()))
		}
		meta := tx.Bucket(metaBucket)
		if meta == nil || len(meta.Get(versionKey)) == 0 {
			panic("not a kvd store")
		}
		found := int(meta.Get(versionKey)[0])
		if err := fsutil.CheckVersion(path, found, formatVersion); err != nil {
			return err
		}
		last = decodeCheckpoint(meta.Get(checkpointKey))
		closedCleanly := meta.Get(cleanKey) != nil
		if verify && (!closedCleanly || tx.Size() < verifyAlwaysBelow) {
			verifyRecords(tx)
		}
		return nil
	})
	return last, err
}

// verifyRecords checks every checksum in the file. It panics at damage.
func verifyRecords(tx *bolt.Tx) {
	for _, name := range spaceBuckets {
		c := tx.Bucket(name).Cursor()
		for key, rec := c.First(); key != nil; key, rec = c.Next() {
			mustBeIntact(key, rec)
		}
	}
	c := tx.Bucket(historyBucket).Cursor()
	for key, data := c.First(); key != nil; key, data = c.Next() {
		parseBlock(key, data).each(0, func(Revision, undo) bool { return true })
	}
}

// mustBeIntact panics unless the checksum of a record from the file holds.
func mustBeIntact(key []byte, rec record) {
	if !rec.intact(key) {
		panic("bad checksum in a record")
	}
}

// fatalOnDamage is deferred by code that reads the file of an open store, and
// passes a panic on to Options.Fatal as damage.
//
// bbolt reports damage by panicking, and this package's own checks do the same.
// A file that shrinks, or a disk that fails, shows as a fault in bbolt's memory
// map instead. That would kill the process without naming the file, so code
// that defers this first turns faults into panics with debug.SetPanicOnFault.
func (s *Store) fatalOnDamage() {
	cause := recover()
	if cause == nil {
		return
	}
	if reported, ok := cause.(*fsutil.DamageError); ok {
		panic(reported) // an inner call has told Options.Fatal already
	}
	if err, ok := cause.(error); ok && errors.Is(err, errMapLost) {
		s.fatal(fmt.Errorf("cannot read %s: %w", s.path, errMapLost))
	}
	s.fatal(&fsutil.DamageError{Path: s.path, Cause: cause})
}

// recoverDamage is deferred by code that reads a file which no store has open,
// and turns a panic into its error.
func recoverDamage(path string, err *error) {
	if cause := recover(); cause != nil {
		*err = &fsutil.DamageError{Path: path, Cause: cause}
	}
}
