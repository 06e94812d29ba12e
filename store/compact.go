package store

import (
	"errors"
	"os"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
)

// Compact rewrites the store file at path, which must not be open, without its
// free pages. It verifies all of the file first, and replaces it atomically.
func Compact(path string) (err error) {
	if _, err := Verify(path); err != nil {
		return err
	}
	defer recoverDamage(path, &err)
	from, err := openBolt(path, true)
	if err != nil {
		return err
	}
	defer from.Close()
	temp := path + fsutil.TempSuffix
	_ = os.Remove(temp) // left by a crash, if it exists
	defer os.Remove(temp)
	to, err := openBolt(temp, false)
	if err != nil {
		return err
	}
	to.AllocSize = 0 // or bbolt would pad the file for growth
	if err := bolt.Compact(to, from, int64(txBytes)); err != nil {
		return errors.Join(err, to.Close())
	}
	if err := closeFile(to); err != nil {
		return err
	}
	return fsutil.Rename(temp, path)
}
