package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"os"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
)

// formatVersion covers the buckets and records, and the keys of packages tree and table.
const formatVersion = 1

// verifyAlwaysBelow is the size under which even a cleanly closed file is read
// through at Open. In larger ones damage shows when a record is read.
const verifyAlwaysBelow = 256 << 20

var (
	spaceBuckets  = [spaces][]byte{[]byte("live"), []byte("dead"), []byte("side")}
	historyBucket = []byte("history")
	metaBucket    = []byte("meta")

	versionKey = []byte("version")
	savedKey   = []byte("saved")
	cleanKey   = []byte("clean") // present from a clean close to the next write
)

// saved is what a whole checkpoint records beside the data.
type saved struct {
	pos   Position
	state []byte
}

func (s *saved) encode() []byte {
	p := s.pos
	buf := binary.AppendUvarint(nil, uint64(p.Applied))
	for _, n := range []int64{int64(p.Rev), int64(p.Horizon), p.LiveBytes, int64(p.lastDelete), p.historyBytes} {
		buf = binary.AppendVarint(buf, n)
	}
	return codec.Seal(append(buf, s.state...), 0)
}

func decodeSaved(data []byte) saved {
	body, ok := codec.Unseal(data)
	if !ok {
		panic("bad checksum in the checkpoint record")
	}
	in := codec.NewReader(body)
	pos := Position{
		Applied: Index(in.Uint()), Rev: Revision(in.Int()), Horizon: Revision(in.Int()),
		LiveBytes: in.Int(), lastDelete: Revision(in.Int()), historyBytes: in.Int(),
	}
	return saved{pos, bytes.Clone(in.Rest())}
}

func openBolt(path string, readOnly bool) (*bolt.DB, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{
		ReadOnly: readOnly,
		Timeout:  time.Second,
		// Address space only. Growing the map would wait for every reader.
		InitialMmapSize: 1 << min(36, bits.UintSize-3),
		// The free list is rebuilt after a crash instead of rewritten by every commit.
		NoFreelistSync: true,
		FreelistType:   bolt.FreelistMapType,
		NoStatistics:   true,
	})
	var pathErr *fs.PathError
	switch {
	case err == nil || errors.As(err, &pathErr):
		return db, err
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is in use by another process", path)
	case errors.Is(err, syscall.ENOMEM):
		return nil, fmt.Errorf("cannot map %s: %w", path, err)
	}
	return nil, &fsutil.DamageError{Path: path, Cause: err}
}

// openFile opens path for writing, in the state of its last whole checkpoint.
func openFile(path string) (db *bolt.DB, last saved, err error) {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := createFile(path); err != nil {
			return nil, last, err
		}
	}
	if last, err = inspect(path, true); err != nil {
		return nil, last, err
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer reportDamage(path, &err)
	if db, err = openBolt(path, false); err != nil {
		return nil, last, err
	}
	if err := undoAfter(db, last.pos.Rev); err != nil {
		return nil, last, errors.Join(err, db.Close())
	}
	return db, last, nil
}

// createFile never leaves a half-made file at path, so that an empty one means damage.
func createFile(path string) error {
	temp := path + fsutil.TempSuffix
	_ = os.Remove(temp) // left by a crash, if it exists
	db, err := openBolt(temp, false)
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		for _, name := range append(spaceBuckets[:], historyBucket, metaBucket) {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		meta := tx.Bucket(metaBucket)
		return errors.Join(meta.Put(versionKey, []byte{formatVersion}), meta.Put(savedKey, (&saved{}).encode()))
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	return fsutil.Rename(temp, path)
}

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

// undoAfter takes back what an unfinished checkpoint wrote, newest change
// first, so that it can itself be interrupted and run again.
func undoAfter(db *bolt.DB, rev Revision) error {
	w := &chunkWriter{db: db, around: func(commit func() error) error { return commit() }}
	defer w.abandon()
	var unfinished [][]byte
	err := db.View(func(tx *bolt.Tx) error {
		c := tx.Bucket(historyBucket).Cursor()
		for key, _ := c.Seek(revisionKey(rev + 1)); key != nil; key, _ = c.Next() {
			unfinished = append(unfinished, bytes.Clone(key))
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, key := range slices.Backward(unfinished) {
		history := w.bucket(historyBucket)
		if history == nil {
			break
		}
		var undos []undo
		parseBlock(key, bytes.Clone(history.Get(key))).each(0, func(_ Revision, u undo) bool {
			undos = append(undos, u)
			return true
		})
		for _, u := range slices.Backward(undos) {
			if len(u.key) == 0 {
				continue
			}
			held, other := dead, live
			if u.before.live {
				held, other = live, dead
			}
			w.put(spaceBuckets[held], u.key, u.before.rec)
			w.put(spaceBuckets[other], u.key, nil)
		}
		w.put(historyBucket, key, nil)
		w.commitIfLarge()
	}
	return w.commit()
}

// closeFile saves the free list, so that the next Open need not read the file through.
func closeFile(db *bolt.DB) error {
	if db == nil {
		return ErrClosed
	}
	db.NoFreelistSync = false
	err := db.Update(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(cleanKey, []byte{1}) })
	return errors.Join(err, db.Close())
}
