package store

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
	"kvd/internal/testutil"
)

// The limit holds for a whole process, so the test runs itself in another.
func TestMapThatCannotGrowIsNoDamage(t *testing.T) {
	const inChild = "KVD_TEST_MAP_LIMIT"
	if os.Getenv(inChild) == "" {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), inChild+"=1")
		out, err := child.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}
	var reported error
	s := open(t, tempPath(t), Options{Fatal: func(err error) { reported = err }})
	writeErr := outgrowMap(t, s)
	if !strings.Contains(explainWriteError(writeErr).Error(), "ulimit -v") {
		t.Errorf("the write gave %v, without the cause", writeErr)
	}
	survives(func() {
		_ = s.View(func(v *View) error {
			v.Get([]byte("key"))
			return nil
		})
	})
	_, isDamage := errors.AsType[*fsutil.DamageError](reported)
	if isDamage || !strings.Contains(fmt.Sprint(reported), "ulimit -v") {
		t.Errorf("a read reported %v", reported)
	}
}

// outgrowMap makes bbolt map its file anew, when the address space has no room for that.
func outgrowMap(t *testing.T, s *Store) error {
	testutil.Must(t, s.db.Close())
	s.db = testutil.Value(bolt.Open(s.path, 0o600, nil)) // with the smallest map
	// A new map covers the whole file, which takes no room on the disk.
	testutil.Must(t, os.Truncate(s.path, 1<<40))
	var pages int64
	testutil.Value(fmt.Sscan(string(testutil.Value(os.ReadFile("/proc/self/statm"))), &pages))
	limit := uint64(pages*int64(os.Getpagesize()) + 1<<39)
	testutil.Must(t, syscall.Setrlimit(syscall.RLIMIT_AS, &syscall.Rlimit{Cur: limit, Max: limit}))
	return s.db.Update(func(tx *bolt.Tx) error {
		return tx.Bucket(metaBucket).Put([]byte("large"), make([]byte, 32<<20))
	})
}
