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
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
)

// formatVersion covers the buckets and records, and the keys of packages tree and table.
const formatVersion = 1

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

// closeFile saves the free list, so that the next Open need not read the file through.
func closeFile(db *bolt.DB) error {
	if db == nil {
		return ErrClosed
	}
	db.NoFreelistSync = false
	err := db.Update(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(cleanKey, []byte{1}) })
	return errors.Join(err, db.Close())
}
