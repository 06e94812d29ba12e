package datadir

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"

	"kvd/internal/fsutil"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/wal"
	"kvd/store"
)

// Restore fills an empty directory from a backup. The node that is started on
// it founds a new cluster with the backup's revisions. On failure the
// directory is left empty.
func Restore(path string, from io.Reader) (pos store.Position, err error) {
	d, err := Open(path)
	if err != nil {
		return pos, err
	}
	defer d.Close()
	identity := filepath.Join(path, identityFile)
	if Exists(identity) {
		return pos, fmt.Errorf("%s already holds a node's data; restore never overwrites, so give --data a new directory", path)
	}
	// The identity comes last, and until then the store has a name that the next Open clears away.
	staged := identity + ".store" + fsutil.TempSuffix
	defer os.Remove(staged)
	if err := fsutil.WriteAtomic(staged, func(w io.Writer) error { return ReadBackup(w, from) }); err != nil {
		return pos, err
	}
	if err := store.Compact(staged); err != nil {
		return pos, err
	}
	if pos, err = store.Inspect(staged); err != nil {
		return pos, err
	}
	id, err := d.Identity()
	if err != nil {
		return pos, err
	}
	if err := fsutil.Rename(staged, d.StorePath()); err != nil {
		return pos, err
	}
	return pos, d.Save(id)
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

// Compact gives the free space in a stopped node's store back to the file system.
func Compact(path string) (before, after int64, err error) {
	d, err := openStopped(path)
	if err != nil {
		return 0, 0, err
	}
	defer d.Close()
	before = d.StoreBytes()
	err = store.Compact(d.StorePath())
	return before, d.StoreBytes(), err
}

// StoreBytes returns the size of the store file, or 0 if that cannot be told.
func (d *Dir) StoreBytes() int64 {
	info, err := os.Stat(d.StorePath())
	if err != nil {
		return 0
	}
	return info.Size()
}

// Salvage writes a backup of a stopped node without a quorum, and leaves its
// data as it is. The backup holds the node's whole log, so it may include
// writes that were never acknowledged, and lacks those that never reached it.
func Salvage(path string, to io.Writer) (pos store.Position, err error) {
	d, err := openStopped(path)
	if err != nil {
		return pos, err
	}
	defer d.Close()
	if err := d.AdoptIncoming(); err != nil {
		return pos, err
	}
	original, err := os.Open(d.StorePath())
	if err != nil {
		return pos, err
	}
	defer original.Close()
	duplicate := filepath.Join(path, "salvage"+fsutil.TempSuffix)
	defer os.Remove(duplicate)
	err = fsutil.WriteAtomic(duplicate, func(w io.Writer) error {
		_, err := io.Copy(w, original)
		return err
	})
	if err != nil {
		return pos, err
	}
	if pos, err = d.replayInto(duplicate); err != nil {
		return pos, err
	}
	if err := store.Compact(duplicate); err != nil {
		return pos, err
	}
	result, err := os.Open(duplicate)
	if err != nil {
		return pos, err
	}
	defer result.Close()
	info, err := result.Stat()
	if err != nil {
		return pos, err
	}
	return pos, WriteBackup(to, result, info.Size())
}

func (d *Dir) replayInto(storePath string) (pos store.Position, err error) {
	log, err := wal.Open(d.LogPath(), wal.Options{})
	if err != nil {
		return pos, err
	}
	defer log.Close()
	m, err := machine.Open(storePath, store.Options{}, "", 0)
	if err != nil {
		return pos, err
	}
	defer func() { err = errors.Join(err, m.Store().Close()) }()
	_, last := log.Bounds()
	for index := uint64(m.Store().Position().Applied) + 1; index <= last; index++ {
		var entry raft.Log
		if err := log.Get(index, &entry); err != nil {
			return pos, fmt.Errorf("log entry %d: %w", index, err)
		}
		if _, err := m.Apply([]machine.Entry{EntryOf(&entry)}); err != nil {
			return pos, err
		}
	}
	return m.Store().Position(), nil
}

// EntryOf returns what the state machine sees of a raft entry.
func EntryOf(log *raft.Log) machine.Entry {
	entry := machine.Entry{Index: store.Index(log.Index), Term: log.Term}
	if log.Type == raft.LogCommand {
		entry.Data = log.Data
	}
	return entry
}

// AdoptIncoming finishes a snapshot install that a crash interrupted. The store must not be open.
func (d *Dir) AdoptIncoming() error {
	if !Exists(d.IncomingPath()) {
		return nil
	}
	incoming, err := store.Inspect(d.IncomingPath())
	if err != nil {
		return err
	}
	if current, err := store.Inspect(d.StorePath()); err == nil && current.Applied >= incoming.Applied {
		return os.Remove(d.IncomingPath())
	}
	return fsutil.Rename(d.IncomingPath(), d.StorePath())
}
