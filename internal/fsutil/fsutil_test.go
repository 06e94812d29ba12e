package fsutil

import (
	"bytes"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"kvd/internal/testutil"
)

func TestReservedFileKeepsItsContentAndHasItsBlocks(t *testing.T) {
	const size = 1<<20 + 12345
	ways := map[string]func(*os.File, int64) error{"Reserve": Reserve, "fallback": appendZeros}
	for name, reserve := range ways {
		f := testutil.Value(os.Create(filepath.Join(t.TempDir(), "file")))
		testutil.Value(f.WriteString("header"))
		testutil.Must(t, reserve(f, size))
		testutil.Must(t, f.Sync())
		blocks := testutil.Value(f.Stat()).Sys().(*syscall.Stat_t).Blocks
		testutil.Must(t, f.Close())

		want := append([]byte("header"), make([]byte, size-len("header"))...)
		if !bytes.Equal(testutil.Value(os.ReadFile(f.Name())), want) {
			t.Errorf("%s: the file is not its header and zeros", name)
		}
		if blocks*512 < size {
			t.Errorf("%s: %d of %d bytes are allocated", name, blocks*512, size)
		}
	}
}

func TestSyncOfAMissingDirectoryFails(t *testing.T) {
	err := SyncDir(filepath.Join(t.TempDir(), "missing"))
	if !os.IsNotExist(err) {
		t.Errorf("got error %v", err)
	}
}
