package datadir

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"kvd/internal/fsutil"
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
