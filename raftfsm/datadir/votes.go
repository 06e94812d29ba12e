package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"time"

	"github.com/hashicorp/raft"
	bolt "go.etcd.io/bbolt"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
)

// The bucket of the votes file, and two of its keys. Each value ends in a checksum.
// The layout is that of raft-boltdb, which the first release uses. A node that has
// seen no term yet may have no bucket.
const (
	VotesBucket    = "conf"
	SnapshotKey    = "kvd-snapshot"
	CurrentTermKey = "CurrentTerm" // raft chooses this name
	unusedBucket   = "logs"        // raft-boltdb makes it
)

// votes is what an offline job needs of the votes file.
type votes struct {
	hasTerm       bool
	snapshotIndex uint64 // 0 if there is no snapshot
}

// inspectVotes checks the votes file without changing it.
func (d *Dir) inspectVotes() (found votes, err error) {
	path := d.VotesPath()
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && info.Size() == 0) {
		return found, &fsutil.DamageError{Path: path, Cause: "it is missing or empty"}
	}
	// bbolt meets most damage with a panic, or with a fault in its memory map.
	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer func() {
		if cause := recover(); cause != nil {
			err = &fsutil.DamageError{Path: path, Cause: cause}
		}
	}()
	found, err = readVotes(path)
	if err != nil && !errors.Is(err, fs.ErrPermission) {
		return found, &fsutil.DamageError{Path: path, Cause: err}
	}
	return found, err
}

func readVotes(path string) (found votes, err error) {
	options := &bolt.Options{ReadOnly: true, PreLoadFreelist: true, Timeout: time.Second}
	db, err := bolt.Open(path, 0, options)
	if err != nil {
		return found, err
	}
	defer db.Close()
	err = db.View(func(tx *bolt.Tx) error {
		return tx.ForEach(func(name []byte, bucket *bolt.Bucket) error {
			switch string(name) {
			case VotesBucket:
				return bucket.ForEach(found.add)
			case unusedBucket:
				return nil
			}
			return fmt.Errorf("an unknown bucket, %.40q", name)
		})
	})
	return found, err
}

func (v *votes) add(key, sealed []byte) error {
	value, ok := codec.Unseal(sealed)
	if !ok {
		return fmt.Errorf("bad checksum in %.40q", key)
	}
	switch string(key) {
	case CurrentTermKey:
		v.hasTerm = true
	case SnapshotKey:
		var meta raft.SnapshotMeta
		if err := json.Unmarshal(value, &meta); err != nil {
			return err
		}
		v.snapshotIndex = meta.Index
	}
	return nil
}
