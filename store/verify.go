package store

import (
	"fmt"
	"os"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
)

// verifyAlwaysBelow is the size under which even a cleanly closed file is read
// through at Open. In larger ones damage shows when a record is read.
const verifyAlwaysBelow = 256 << 20

// Inspect returns the position of the store file at path, which must not be open.
func Inspect(path string) (Position, error) {
	last, err := inspect(path, false)
	return last.pos, err
}

// inspect reads a file without changing it. It must verify before a writable
// open, which walks the pages on a goroutine whose panic nobody can recover.
func inspect(path string, verify bool) (last saved, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return last, err
	}
	if info.Size() == 0 {
		return last, &fsutil.DamageError{Path: path, Cause: "it is empty"}
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer reportDamage(path, &err)
	db, err := openBolt(path, true)
	if err != nil {
		return last, err
	}
	defer db.Close()
	err = db.View(func(tx *bolt.Tx) error {
		if info.Size() < tx.Size() {
			panic(fmt.Sprintf("truncated to %d of %d bytes", info.Size(), tx.Size()))
		}
		meta := tx.Bucket(metaBucket)
		if meta == nil || len(meta.Get(versionKey)) == 0 {
			panic("not a kvd store")
		}
		if err := fsutil.CheckVersion(path, int(meta.Get(versionKey)[0]), formatVersion); err != nil {
			return err
		}
		last = decodeSaved(meta.Get(savedKey))
		if verify && (meta.Get(cleanKey) == nil || tx.Size() < verifyAlwaysBelow) {
			verifyRecords(tx)
		}
		return nil
	})
	return last, err
}

func verifyRecords(tx *bolt.Tx) {
	for _, name := range spaceBuckets {
		c := tx.Bucket(name).Cursor()
		for key, rec := c.First(); key != nil; key, rec = c.Next() {
			checked(key, rec)
		}
	}
	c := tx.Bucket(historyBucket).Cursor()
	for key, data := c.First(); key != nil; key, data = c.Next() {
		parseBlock(key, data).each(0, func(Revision, undo) bool { return true })
	}
}

func reportDamage(path string, err *error) {
	if cause := recover(); cause != nil {
		*err = &fsutil.DamageError{Path: path, Cause: cause}
	}
}

// checked panics unless a record from disk is whole.
func checked(key []byte, rec record) record {
	if !rec.intact(key) {
		panic("bad checksum in a record")
	}
	return rec
}

// guard is deferred by code that reads the file: bbolt reports damage by panicking.
func (s *Store) guard() {
	cause := recover()
	if cause == nil {
		return
	}
	if reported, ok := cause.(*fsutil.DamageError); ok {
		panic(reported)
	}
	s.fatal(&fsutil.DamageError{Path: s.path, Cause: cause})
}
