package service_test

import (
	"archive/tar"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"kvd/internal/testutil"
	"kvd/raftfsm/datadir"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

// Each archive in testdata holds what a release stored, and is never made again:
// "data" is the directory of node n1, killed with its last writes only in its
// log, and "backup" was taken just before. testdata/README.md says what was written.

func unpack(t *testing.T, archive string) (dir string) {
	dir = t.TempDir()
	file, err := os.Open(archive)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	unzipped, err := gzip.NewReader(file)
	for files := tar.NewReader(unzipped); err == nil; {
		var header *tar.Header
		header, err = files.Next()
		if err == nil && header.Typeflag == tar.TypeReg {
			path := filepath.Join(dir, header.Name)
			data, readErr := io.ReadAll(files)
			err = errors.Join(readErr, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, data, 0o600))
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return dir
}

// checkVersionTwo checks what only the later archives hold, and deletes their large tables.
func checkVersionTwo(t *testing.T, s *service.Service) {
	w := servicetest.Writer(s)
	sessions, _, err := w.Sessions("", 10)
	if err != nil || len(sessions) != 1 || sessions[0].Name != "s" {
		t.Errorf("the sessions are %+v: %v", sessions, err)
	}
	for _, when := range []string{"saved", "logged"} {
		if value, _ := servicetest.Get(t, s, "/session/"+when); value != "1" {
			t.Errorf("the plain file /session/%s holds %q", when, value)
		}
		large := table.Table{Keyspace: "ks", Name: "large-" + when}
		if got := countValues(t, servicetest.Latest(t, s), large); got["v"] != 4999 || got["later"] != 1 {
			t.Errorf("%s has %v", large.Name, got)
		}
		drop := table.Write{Action: table.DeleteKeysFrom, Table: large.Name}
		testutil.Must(t, testutil.Value(service.Await(t.Context(), func(done func(error, error)) {
			w.Commit(&table.Commit{Keyspace: "ks", Writes: []table.Write{drop}}, func(err error) { done(err, nil) })
		})))
	}
}

func checkReleasedContents(t *testing.T, dir string, isFirstVersion bool) {
	s := servicetest.Start(t, func(cfg *service.Config) { cfg.Node.Dir = dir })
	_, overwritten := servicetest.Get(t, s, "/kept")
	for path, want := range map[string]string{"/kept": "second", "/deleted": "", "/logged": "tail"} {
		if got, _ := servicetest.Get(t, s, path); got != want {
			t.Errorf("%s holds %q, want %q", path, got, want)
		}
	}
	past, err := pinAt(t, s, overwritten-1)
	if err != nil {
		t.Fatal(err)
	}
	defer past.Release()
	err = errors.Join(past.View(func(v *store.View) error {
		kept, _ := tree.Get(v, "/kept")
		if deleted, _ := tree.Get(v, "/deleted"); string(kept.Value) != "first" || string(deleted.Value) != "gone" {
			t.Errorf("the history has %q and %q", kept.Value, deleted.Value)
		}
		return nil
	}), servicetest.Latest(t, s).View(func(v *store.View) error {
		if _, found := (table.Table{Keyspace: "ks", Name: "dropped"}).Get(v, []byte("8999"), []byte("c")); found {
			t.Error("a deleted cell is back")
		}
		for _, key := range []string{"saved", "logged"} {
			cell, _ := table.Table{Keyspace: "ks", Name: "t"}.Get(v, []byte(key), []byte("c"))
			if string(cell.Value) != "v" || cell.Timestamp != 7 || !table.HasKeyspace(v, "ks") {
				t.Errorf("cell %s is %+v", key, cell)
			}
		}
		return nil
	}))
	if !isFirstVersion {
		checkVersionTwo(t, s)
	}
	testutil.Eventually(t, "unfinished jobs to end", func() bool { return s.Status().LiveBytes < 2000 })
	servicetest.Write(t, s, servicetest.DeleteOp("/session/s"))
	if _, rev := servicetest.Get(t, s, "/lock/l"); err != nil || rev != tree.Missing {
		t.Errorf("the session's lock is at %d after its end: %v", rev, err)
	}
}

func TestReleasedFormatsOpen(t *testing.T) {
	t.Parallel()
	archives, _ := filepath.Glob("testdata/*.tar.gz")
	if len(archives) == 0 {
		t.Fatal("no archives")
	}
	for _, archive := range archives {
		dir := unpack(t, archive)
		isFirstVersion := filepath.Base(archive) == "formats-1.tar.gz"
		checkReleasedContents(t, filepath.Join(dir, "data"), isFirstVersion)

		backup, err := os.Open(filepath.Join(dir, "backup"))
		if err == nil {
			_, err = datadir.Restore(filepath.Join(dir, "restored"), backup)
			err = errors.Join(err, backup.Close())
		}
		if err != nil {
			t.Fatal(err)
		}
		checkReleasedContents(t, filepath.Join(dir, "restored"), isFirstVersion)
	}
}
