package cli

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/raftfsm/datadir"
	"kvd/store"
)

// sampleBackups returns a whole backup at revision 1, and one whose own checksum
// holds although a record of its store is damaged.
func sampleBackups(t *testing.T) (whole, damaged []byte) {
	path := filepath.Join(t.TempDir(), "store.db")
	s := testutil.Value(store.Open(path, store.Options{}))
	testutil.Must(t, s.Update(1, func(b *store.Batch) error {
		b.Put([]byte("key"), []byte("precious"))
		return nil
	}))
	testutil.Must(t, s.Close())
	testutil.Must(t, store.Compact(path))
	wrap := func(file []byte) []byte {
		var backup bytes.Buffer
		testutil.Must(t, datadir.WriteBackup(&backup, bytes.NewReader(file), int64(len(file))))
		return backup.Bytes()
	}
	file := testutil.Value(os.ReadFile(path))
	return wrap(file), wrap(bytes.ReplaceAll(file, []byte("precious"), []byte("previous")))
}

func saveFile(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "backup")
	testutil.Must(t, os.WriteFile(path, data, 0o600))
	return path
}

func wantEmpty(t *testing.T, dir string) {
	t.Helper()
	if left := testutil.Value(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("%v was left behind", left)
	}
}

func TestDownloadThatCannotBeRestoredLeavesNothing(t *testing.T) {
	_, damaged := sampleBackups(t)
	node := fakeHTTPPort(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			fmt.Fprint(w, "{}")
		} else {
			_, _ = w.Write(damaged)
		}
	})
	dir := t.TempDir()
	const reason = "the store in the backup is damaged"
	operate(t, exitFailure, reason, "backup", "--http", node, filepath.Join(dir, "backup"))

	var stdout, stderr bytes.Buffer
	args := []string{"backup", "--http", node, "--scratch", dir, "-"}
	code := run(t.Context(), args, nil, &stdout, &stderr)
	if code != exitFailure || stdout.Len() > 0 {
		t.Errorf("exit %d after %d bytes: %s", code, stdout.Len(), &stderr)
	}
	wantEmpty(t, dir)
}

func TestVerifyPassesOnlyWhatIsWhole(t *testing.T) {
	whole, damaged := sampleBackups(t)
	scratch := t.TempDir()
	t.Setenv("KVD_SCRATCH", scratch)
	operate(t, 0, "is whole: a backup at revision 1", "verify", saveFile(t, whole))
	operate(t, exitFailure, "bad checksum in a record", "verify", saveFile(t, damaged))
	operate(t, exitFailure, "cut short", "verify", saveFile(t, whole[:len(whole)-1]))
	operate(t, exitFailure, "not a kvd backup", "verify", "-")
	operate(t, exitFailure, "no such file", "verify", filepath.Join(scratch, "missing"))
	operate(t, exitFailure, "not a kvd data directory", "verify", scratch)
	operate(t, exitUsage, "usage", "verify")
	wantEmpty(t, scratch)

	dir := t.TempDir()
	operate(t, 0, "Restored", "restore", "--data", dir, saveFile(t, whole))
	operate(t, 0, "is whole", "verify", dir)
	operate(t, 0, "is whole", "verify", "--data", dir)
	testutil.Must(t, os.Truncate(filepath.Join(dir, "store.db"), 100))
	operate(t, exitFailure, "store.db is damaged", "verify", dir)
}

func TestSalvageWritesNothingInTheDirectoryThatItReads(t *testing.T) {
	whole, _ := sampleBackups(t)
	dir := t.TempDir()
	operate(t, 0, "Restored", "restore", "--data", dir, saveFile(t, whole))
	below := filepath.Join(dir, "below")
	testutil.Must(t, os.Mkdir(below, 0o700))
	link := filepath.Join(t.TempDir(), "link")
	testutil.Must(t, os.Symlink(filepath.Join(dir, "store.db"), link))
	longAgo := time.Unix(1e9, 0)
	testutil.Must(t, os.Chtimes(dir, longAgo, longAgo))

	operate(t, exitUsage, "elsewhere", "backup", "--data", dir, filepath.Join(below, "backup"))
	operate(t, exitUsage, "elsewhere", "backup", "--data", dir, link)
	operate(t, exitFailure, "in the data directory",
		"backup", "--data", dir, "--scratch", below, "-")
	t.Setenv("TMPDIR", dir)
	t.Chdir(dir)
	operate(t, 0, "kvd-backup", "backup", "--data", ".", "-")
	if !testutil.Value(os.Stat(dir)).ModTime().Equal(longAgo) {
		t.Error("a file was made in the directory")
	}
}

func TestBadBumpIsRefused(t *testing.T) {
	whole, _ := sampleBackups(t)
	file := saveFile(t, whole)
	dir := t.TempDir()
	for _, bad := range []string{"-1", "", "many", "1e9", "0x10", strings.Repeat("9", 19)} {
		flag := "--bump-revision=" + bad
		operate(t, exitUsage, "a whole number", "restore", "--data", dir, flag, file)
	}
	tooFar := fmt.Sprint("--bump-revision=", store.MaxBumpedRevision)
	operate(t, exitFailure, "cannot bump revision 1", "restore", "--data", dir, tooFar, file)
	wantEmpty(t, dir)
	operate(t, 0, "Restored revision 11.", "restore", "--data", dir, "--bump-revision=010", file)
}
