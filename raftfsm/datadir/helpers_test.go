package datadir

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"kvd/internal/fsutil"
	"kvd/internal/testutil"
	"kvd/raftfsm/machine"
	"kvd/store"
	"kvd/store/storetest"
	"kvd/store/tree"
)

// open opens the directory at path until the test ends.
func open(t *testing.T, path string) *Dir {
	t.Helper()
	d, err := Open(path)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

// newStopped returns the unlocked directory of a node that has only an identity.
func newStopped(t *testing.T) *Dir {
	t.Helper()
	d := open(t, t.TempDir())
	testutil.Must(t, d.Save(testutil.Value(d.Identity())))
	testutil.Must(t, d.Close())
	return d
}

// touch creates files under dir, with their directories.
func touch(t *testing.T, dir string, names ...string) {
	t.Helper()
	for _, name := range names {
		path := filepath.Join(dir, name)
		testutil.Must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		testutil.Must(t, os.WriteFile(path, []byte("some content"), 0o600))
	}
}

// contents returns the content of every file under dir, by relative path.
func contents(t *testing.T, dir string) map[string]string {
	t.Helper()
	root := os.DirFS(dir)
	files := map[string]string{}
	err := fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(testutil.Value(fs.ReadFile(root, path)))
		}
		return err
	})
	testutil.Must(t, err)
	return files
}

// wantFiles checks that dir holds exactly the named files.
func wantFiles(t *testing.T, dir string, want ...string) {
	t.Helper()
	got := slices.Sorted(maps.Keys(contents(t, dir)))
	if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("the directory holds %q, want %q", got, want)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func wantDamage(t *testing.T, err error, path string) {
	t.Helper()
	var damage *fsutil.DamageError
	if !errors.As(err, &damage) || damage.Path != path {
		t.Errorf("got error %v, want damage to %s", err, path)
	}
}

// setEntry returns the data of a log entry of term 1 that writes one file.
func setEntry(path, value string) []byte {
	command := machine.WriteFiles{{Path: path, Cas: tree.Clobber, Value: []byte(value)}}
	header := machine.Header{Term: 1, Quota: math.MaxInt64}
	return header.Seal(command.Append(nil))
}

// applyToStore applies entries to the store file at path, which it creates if
// need be, and closes it.
func applyToStore(t *testing.T, path string, entries ...[]byte) {
	t.Helper()
	m, err := machine.Open(path, store.Options{}, "", 0)
	testutil.Must(t, err)
	for _, data := range entries {
		index := m.Store().Position().Applied + 1
		_, err := m.Apply([]machine.Entry{{Index: index, Term: 1, Data: data}})
		testutil.Must(t, err)
	}
	testutil.Must(t, m.Store().Close())
}

// wantTree checks the files in the store at path, each given as "path=value".
func wantTree(t *testing.T, path string, want ...string) {
	t.Helper()
	if !Exists(path) {
		t.Fatalf("there is no store at %s", path)
	}
	s, err := store.Open(path, store.Options{})
	testutil.Must(t, err)
	var got []string
	storetest.View(t, s, func(v *store.View) {
		walk := tree.NewWalk(testutil.Value(tree.ParseGlob("/**")))
		walk.Step(v, func(path string, file tree.File) bool {
			got = append(got, path+"="+string(file.Value))
			return true
		})
	})
	testutil.Must(t, s.Close())
	if !slices.Equal(got, want) {
		t.Errorf("the store holds %q, want %q", got, want)
	}
}

// backupOf wraps the content of a store file.
func backupOf(t *testing.T, storeFile []byte) []byte {
	t.Helper()
	var backup bytes.Buffer
	testutil.Must(t, WriteBackup(&backup, bytes.NewReader(storeFile), int64(len(storeFile))))
	return backup.Bytes()
}

// flipped returns a copy of data with one byte changed.
func flipped(data []byte, offset int) []byte {
	changed := bytes.Clone(data)
	changed[offset] ^= 0x80
	return changed
}
