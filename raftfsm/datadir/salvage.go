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

// Salvage writes a backup of a stopped node, for when its cluster has lost its
// quorum, and returns the backup's position. It works on a copy of the store.
//
// A node does not record how much of its log is committed, so the backup
// reflects all of it. It may therefore include writes that were never
// acknowledged, and it lacks those that never reached this node.
func Salvage(path string, to io.Writer) (pos store.Position, err error) {
	d, err := openStopped(path)
	if err != nil {
		return pos, err
	}
	defer d.Close()
	if err := d.FinishInstall(); err != nil {
		return pos, err
	}
	storeCopy := filepath.Join(path, "salvage"+fsutil.TempSuffix)
	defer os.Remove(storeCopy)
	if err := copyFile(d.StorePath(), storeCopy); err != nil {
		return pos, err
	}
	pos, err = d.replayInto(storeCopy)
	if err != nil {
		return pos, err
	}
	if err := store.Compact(storeCopy); err != nil {
		return pos, err
	}
	return pos, writeBackupOf(to, storeCopy)
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	return fsutil.WriteAtomic(to, func(w io.Writer) error {
		_, err := io.Copy(w, source)
		return err
	})
}

func writeBackupOf(w io.Writer, storePath string) error {
	file, err := os.Open(storePath)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return WriteBackup(w, file, info.Size())
}

// replayInto applies the entries of the log that the store at storePath lacks.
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
	// Closing the store is what saves the entries, so its error counts.
	defer func() { err = errors.Join(err, m.Store().Close()) }()

	first := uint64(m.Store().Position().Applied) + 1
	_, last := log.Bounds()
	for index := first; index <= last; index++ {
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

// EntryOf returns what the state machine sees of a raft entry. Raft's own
// entries, such as configurations, only advance the index.
func EntryOf(log *raft.Log) machine.Entry {
	entry := machine.Entry{Index: store.Index(log.Index), Term: log.Term}
	if log.Type == raft.LogCommand {
		entry.Data = log.Data
	}
	return entry
}
