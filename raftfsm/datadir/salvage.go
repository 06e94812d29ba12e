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
