// Package fsutil makes file operations survive a power cut, and has the errors
// for a file that cannot be trusted or is of a newer format.
//
// A file's content is durable once the file is synced, and its name once its
// directory is. So a file is replaced by writing and syncing a temporary one,
// renaming that, and syncing the directory.
package fsutil

import (
	"errors"
	"io"
	"os"
	"path/filepath"
)

// TempSuffix ends the name of every file that is unfinished, and so safe to
// remove when no process is using its directory.
const TempSuffix = ".tmp"

// Rename moves a file, which must already be synced, and makes its new name durable.
func Rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(to))
}

// WriteAtomic replaces path with what write produces. After a failure or a
// crash, path holds either all of that or what it held before. The writer that
// write is given is an *os.File.
func WriteAtomic(path string, write func(io.Writer) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*"+TempSuffix)
	if err != nil {
		return err
	}
	if err := writeSyncClose(f, write); err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	if err := Rename(f.Name(), path); err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	return nil
}

// writeSyncClose fills f and syncs it. It closes f whatever fails.
func writeSyncClose(f *os.File, write func(io.Writer) error) error {
	if err := write(f); err != nil {
		return errors.Join(err, f.Close())
	}
	if err := f.Sync(); err != nil {
		return errors.Join(err, f.Close())
	}
	return f.Close()
}

// WriteFile is WriteAtomic for contents held in memory.
func WriteFile(path string, data []byte) error {
	return WriteAtomic(path, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}
