package datadir

import (
	"bytes"
	"io"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"kvd/internal/testutil"
)

// sampleStore returns a store file at index and revision 2, which holds /a=first and /b=second.
func sampleStore(t *testing.T) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "store.db")
	applyToStore(t, path, setEntry("/a", "first"), setEntry("/b", "second"))
	return testutil.Value(os.ReadFile(path))
}

func TestRestoreMakesANewNodeWithTheBackupsData(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new")
	pos, err := Restore(path, bytes.NewReader(backupOf(t, sampleStore(t))))
	testutil.Must(t, err)
	if pos.Applied != 2 || pos.Rev != 2 {
		t.Errorf("restored to %+v, want index and revision 2", pos)
	}
	wantFiles(t, path, "node.json", "store.db")

	d := open(t, path)
	wantTree(t, d.StorePath(), "/a=first", "/b=second")
	id := testutil.Value(d.Identity())
	if id.Name != "" || id.Cluster != "" || id.Prepared {
		t.Errorf("the identity %+v is not that of a new node", id)
	}
}

func TestFailedRestoreLeavesTheDirectoryEmpty(t *testing.T) {
	good := sampleStore(t)
	backup := backupOf(t, good)
	badRecord := bytes.ReplaceAll(good, []byte("second"), []byte("SECOND"))
	for name, c := range map[string]struct {
		backup []byte
		want   string
	}{
		"not a backup":        {good, "not a kvd backup"},
		"cut short":           {backup[:len(backup)/2], "cut short"},
		"wrong checksum":      {flipped(backup, len(backup)-1), "checksum does not match"},
		"no store inside":     {backupOf(t, bytes.Repeat([]byte("junk"), 9000)), "is damaged"},
		"a bad record inside": {backupOf(t, badRecord), "bad checksum in a record"},
	} {
		t.Run(name, func(t *testing.T) {
			path := t.TempDir()
			_, err := Restore(path, bytes.NewReader(c.backup))
			wantError(t, err, c.want)
			wantFiles(t, path)

			_, err = Restore(path, bytes.NewReader(backup))
			testutil.Must(t, err)
		})
	}
}

func TestRestoreCanBeRepeatedAfterACrashDuringTheCopy(t *testing.T) {
	backup := backupOf(t, sampleStore(t))
	path := t.TempDir()
	r, w := io.Pipe()
	ended := make(chan error)
	go func() {
		_, err := Restore(path, r)
		r.CloseWithError(err)
		ended <- err
	}()
	testutil.Value(w.Write(backup[:len(backup)/2]))
	crashed := t.TempDir() // gets what a crash at this moment would leave
	testutil.Must(t, os.CopyFS(crashed, os.DirFS(path)))
	testutil.Must(t, w.Close())
	wantError(t, <-ended, "cut short")
	if len(contents(t, crashed)) == 0 {
		t.Fatal("the restore had not begun to write")
	}

	_, err := Restore(crashed, bytes.NewReader(backup))
	testutil.Must(t, err)
	wantFiles(t, crashed, "node.json", "store.db")
}

func TestRestoreNeverOverwrites(t *testing.T) {
	backup := backupOf(t, sampleStore(t))
	node := newStopped(t)
	applyToStore(t, node.StorePath(), setEntry("/mine", "1"))
	foreign := t.TempDir()
	touch(t, foreign, "essay.txt")
	locked := open(t, t.TempDir())

	for path, want := range map[string]string{
		node.Path:   "restore never overwrites",
		foreign:     "is not a kvd data directory",
		locked.Path: "is locked by another kvd",
	} {
		before := contents(t, path)
		_, err := Restore(path, bytes.NewReader(backup))
		wantError(t, err, want)
		if !maps.Equal(contents(t, path), before) {
			t.Errorf("the directory that should give %q was changed", want)
		}
	}
}
