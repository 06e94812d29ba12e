package raftfsm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"kvd/raftfsm/datadir"
	"kvd/store"
)

// exportStore copies the store to a scratch file, so that a slow reader pins
// none of the store's pages. The caller reads the file from its start and closes it.
func exportStore(dir *datadir.Dir, st *store.Store) (file *os.File, size int64, err error) {
	file, err = dir.Scratch()
	if err != nil {
		return nil, 0, err
	}
	size, err = exportAndRewind(st, file)
	if err != nil {
		return nil, 0, errors.Join(fmt.Errorf("copying the store: %w", err), file.Close())
	}
	return file, size, nil
}

func exportAndRewind(st *store.Store, file *os.File) (size int64, err error) {
	if err := st.Export(file); err != nil {
		return 0, err
	}
	size, err = file.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	_, err = file.Seek(0, io.SeekStart)
	return size, err
}

// Backup writes a backup that holds every write acknowledged before the call.
// begin is told its size before the first byte, and returns where to write it.
func (n *Node) Backup(ctx context.Context, begin func(size int64) io.Writer) error {
	if err := n.Confirm(ctx); err != nil {
		return err
	}
	return writeBackup(n.dir, n.Store(), begin)
}

// writeBackup writes a backup of everything that the store has applied. See Node.Backup.
func writeBackup(dir *datadir.Dir, st *store.Store, begin func(size int64) io.Writer) error {
	if err := st.Sync(st.Position().Applied); err != nil {
		return err
	}
	file, size, err := exportStore(dir, st)
	if err != nil {
		return err
	}
	defer file.Close()
	out := begin(datadir.BackupSize(size))
	return datadir.WriteBackup(out, file, size)
}
