package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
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

// The buckets of the file, and the keys in its meta bucket. Their names are part of the format.
var (
	spaceBuckets = [spaceCount][]byte{
		live:        []byte("live"),
		dead:        []byte("dead"),
		unversioned: []byte("side"),
	}
	historyBucket = []byte("history")
	metaBucket    = []byte("meta")

	versionKey    = []byte("version")
	checkpointKey = []byte("saved")
	cleanKey      = []byte("clean") // present from a clean close to the next write
)

// A checkpoint is the record that completes the writing of a layer. It says
// what the data in the file reflect.
type checkpoint struct {
	pos   Position
	state []byte // from Options.State
}

func (c *checkpoint) encode() []byte {
	buf := binary.AppendUvarint(nil, uint64(c.pos.Applied))
	buf = binary.AppendVarint(buf, int64(c.pos.Rev))
	buf = binary.AppendVarint(buf, int64(c.pos.Horizon))
	buf = binary.AppendVarint(buf, c.pos.LiveBytes)
	buf = binary.AppendVarint(buf, int64(c.pos.lastDelete))
	buf = binary.AppendVarint(buf, c.pos.historyBytes)
	buf = append(buf, c.state...)
	return codec.Seal(buf, 0)
}

// decodeCheckpoint reverses encode. It panics at damage.
func decodeCheckpoint(data []byte) checkpoint {
	body, ok := codec.Unseal(data)
	if !ok {
		panic("bad checksum in the checkpoint record")
	}
	in := codec.NewReader(body)
	pos := Position{
		Applied:      Index(in.Uint()),
		Rev:          Revision(in.Int()),
		Horizon:      Revision(in.Int()),
		LiveBytes:    in.Int(),
		lastDelete:   Revision(in.Int()),
		historyBytes: in.Int(),
	}
	return checkpoint{pos: pos, state: bytes.Clone(in.Rest())}
}

// openBolt opens a bbolt file. It takes any failure that it cannot explain for damage.
func openBolt(path string, readOnly bool) (*bolt.DB, error) {
	options := &bolt.Options{
		ReadOnly: readOnly,
		Timeout:  time.Second,
		// The free list is rebuilt after a crash instead of rewritten by every commit.
		NoFreelistSync: true,
		FreelistType:   bolt.FreelistMapType,
	}
	if !readOnly {
		options.InitialMmapSize = mapSize(path)
	}
	db, err := bolt.Open(path, 0o600, options)
	for errors.Is(err, syscall.ENOMEM) && options.InitialMmapSize > smallestMap {
		// Other files, or the heap, have taken more than their share of the address space.
		options.InitialMmapSize /= 2
		db, err = bolt.Open(path, 0o600, options)
	}
	var pathErr *fs.PathError
	switch {
	case err == nil:
		return db, nil
	case errors.As(err, &pathErr):
		return nil, err
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is in use by another process", path)
	case errors.Is(err, syscall.ENOMEM):
		return nil, fmt.Errorf("cannot map %s: %w; is `ulimit -v` too low?", path, err)
	}
	return nil, &fsutil.DamageError{Path: path, Cause: err}
}

// openFile opens or creates path for writing, in the state of its last complete checkpoint.
func openFile(path string) (db *bolt.DB, last checkpoint, err error) {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := createFile(path); err != nil {
			return nil, last, err
		}
	}
	// The file is verified while it is open for reading only. To open it for
	// writing, bbolt may walk its pages on a goroutine of its own, where a panic at
	// damage could not be recovered.
	last, err = inspect(path, true)
	if err != nil {
		return nil, last, err
	}

	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer recoverDamage(path, &err)
	db, err = openBolt(path, false)
	if err != nil {
		return nil, last, err
	}
	if err := undoAfter(db, last.pos.Rev); err != nil {
		return nil, last, errors.Join(err, db.Close())
	}
	return db, last, nil
}

// createFile makes an empty store. It never leaves a half-made file at path, so
// an empty file there means damage.
func createFile(path string) error {
	temp := path + fsutil.TempSuffix
	_ = os.Remove(temp) // left by a crash, if it exists
	db, err := openBolt(temp, false)
	if err != nil {
		return err
	}
	if err := db.Update(createBuckets); err != nil {
		return errors.Join(err, db.Close())
	}
	if err := db.Close(); err != nil {
		return err
	}
	return fsutil.Rename(temp, path)
}

func createBuckets(tx *bolt.Tx) error {
	for _, name := range append(spaceBuckets[:], historyBucket, metaBucket) {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	meta := tx.Bucket(metaBucket)
	if err := meta.Put(versionKey, []byte{formatVersion}); err != nil {
		return err
	}
	var empty checkpoint
	return meta.Put(checkpointKey, empty.encode())
}

// closeFile marks the file as clean and saves its free list, so that the next
// Open need not read it through. It closes the file even if that fails.
func closeFile(db *bolt.DB) error {
	if db == nil {
		return ErrClosed
	}
	db.NoFreelistSync = false
	markErr := db.Update(func(tx *bolt.Tx) error {
		return tx.Bucket(metaBucket).Put(cleanKey, []byte{1})
	})
	closeErr := db.Close()
	return errors.Join(markErr, closeErr)
}
