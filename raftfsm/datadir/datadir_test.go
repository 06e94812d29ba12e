package datadir

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"kvd/internal/testutil"
)

func TestOpenCreatesAPrivateDirectory(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "data")
	open(t, path)
	if mode := testutil.Value(os.Stat(path)).Mode(); mode != fs.ModeDir|0o700 {
		t.Errorf("the directory has mode %v", mode)
	}
}

func TestDirectoryIsLockedUntilItIsClosed(t *testing.T) {
	path := newStopped(t).Path
	first := open(t, path)
	touch(t, path, "in-use.tmp")

	_, err := Open(path)
	wantError(t, err, path+" is locked by another kvd")
	wantFiles(t, path, "node.json", "in-use.tmp")

	testutil.Must(t, first.Close())
	open(t, path)
}

func TestOpenRemovesOnlyUnfinishedFiles(t *testing.T) {
	path := newStopped(t).Path
	kept := []string{
		"store.db", "raft.db", "incoming.db", "log/0000000000000001.log",
		"notes.txt", ".hidden.tmp", "other/file.tmp",
	}
	touch(t, path, kept...)
	touch(t, path, "store.db.tmp", "node.json.1.tmp", "log/0000000000000002.log.1.tmp")
	open(t, path)
	wantFiles(t, path, append(kept, "node.json")...)
}

func TestOpenAcceptsADirectoryThatIsAsGoodAsEmpty(t *testing.T) {
	path := t.TempDir()
	touch(t, path, "lost+found/1", ".keep", "node.json.1.tmp")
	open(t, path)
	wantFiles(t, path, "lost+found/1", ".keep")
}

func TestOpenLeavesSomebodyElsesDirectoryAlone(t *testing.T) {
	path := t.TempDir()
	touch(t, path, "essay.txt", "essay.txt.tmp")
	_, err := Open(path)
	wantError(t, err, `is not a kvd data directory: it holds "essay.txt"`)
	wantFiles(t, path, "essay.txt", "essay.txt.tmp")

	// The refusal must not have kept the lock.
	testutil.Must(t, os.Remove(filepath.Join(path, "essay.txt")))
	testutil.Must(t, os.Remove(filepath.Join(path, "essay.txt.tmp")))
	open(t, path)
}

func TestStoreWithoutAnIdentityIsDamage(t *testing.T) {
	path := t.TempDir()
	touch(t, path, "store.db")
	_, err := Open(path)
	wantDamage(t, err, filepath.Join(path, "node.json"))
}

func TestOfflineJobsNeedAStoppedNode(t *testing.T) {
	jobs := map[string]func(path string) error{
		"Compact": func(path string) error {
			_, _, err := Compact(path)
			return err
		},
		"Salvage": func(path string) error {
			_, err := Salvage(path, filepath.Join(t.TempDir(), "store.db"))
			return err
		},
		"Verify": func(path string) error {
			_, err := Verify(path)
			return err
		},
	}
	for name, job := range jobs {
		t.Run(name, func(t *testing.T) {
			missing := filepath.Join(t.TempDir(), "mistyped")
			wantError(t, job(missing), "is not a kvd data directory")
			if Exists(missing) {
				t.Error("the job created the directory")
			}

			d := newStoppedWithLog(t, 0)
			running := open(t, d.Path)
			wantError(t, job(d.Path), "is locked by another kvd")
			testutil.Must(t, running.Close())
			testutil.Must(t, job(d.Path))

			writeIdentity(t, d, `{"version": 3}`)
			wantError(t, job(d.Path), "use a newer kvd")
			open(t, d.Path) // no job has kept the lock
		})
	}
}
