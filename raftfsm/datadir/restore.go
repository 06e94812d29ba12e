package datadir

import (
	"fmt"
	"io"
	"os"

	"kvd/internal/fsutil"
	"kvd/store"
)

// Restore fills an empty directory from a backup, and returns the position of
// its store. The node that is started on it bootstraps a new cluster, which keeps
// the backup's revisions. If the backup is bad, the directory is left empty.
func Restore(path string, from io.Reader) (pos store.Position, err error) {
	d, err := Open(path)
	if err != nil {
		return pos, err
	}
	defer d.Close()
	if IsDataDir(path) {
		return pos, fmt.Errorf("%s already holds a node's data; restore never overwrites, "+
			"so give --data a new directory", path)
	}

	// Until the store is verified, it has a name that Open accepts in a directory
	// without an identity, and removes. So a crash during the copy leaves nothing.
	staged := d.identityPath() + ".store" + fsutil.TempSuffix
	defer os.Remove(staged)
	err = fsutil.WriteAtomic(staged, func(w io.Writer) error { return ReadBackup(w, from) })
	if err != nil {
		return pos, err
	}
	if err := store.Compact(staged); err != nil {
		return pos, err
	}
	pos, err = store.Inspect(staged)
	if err != nil {
		return pos, err
	}

	id, err := d.Identity()
	if err != nil {
		return pos, err
	}
	// The identity comes last, so that no node can start here without the store.
	if err := fsutil.Rename(staged, d.StorePath()); err != nil {
		return pos, err
	}
	return pos, d.Save(id)
}
