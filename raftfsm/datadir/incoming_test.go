package datadir

import (
	"bytes"
	"os"
	"slices"
	"testing"

	"kvd/internal/testutil"
)

// storeAt makes a store file that has applied the given index, and holds /from=label.
func storeAt(t *testing.T, path string, index int, label string) {
	t.Helper()
	applyToStore(t, path, slices.Repeat([][]byte{setEntry("/from", label)}, index)...)
}

func TestFinishInstallKeepsWhicheverIsFurtherOn(t *testing.T) {
	for name, c := range map[string]struct {
		store, incoming int // the applied index, or 0 for no file
		want            string
	}{
		"no snapshot":        {store: 2, want: "/from=store"},
		"no store":           {incoming: 2, want: "/from=snapshot"},
		"the store is older": {store: 1, incoming: 2, want: "/from=snapshot"},
		"both are level":     {store: 2, incoming: 2, want: "/from=store"},
		"the store is newer": {store: 3, incoming: 2, want: "/from=store"},
	} {
		t.Run(name, func(t *testing.T) {
			d := open(t, t.TempDir())
			if c.store > 0 {
				storeAt(t, d.StorePath(), c.store, "store")
			}
			if c.incoming > 0 {
				storeAt(t, d.IncomingPath(), c.incoming, "snapshot")
			}
			testutil.Must(t, d.FinishInstall())
			wantFiles(t, d.Path, "store.db")
			wantTree(t, d.StorePath(), c.want)
		})
	}
}

func TestFinishInstallReplacesADamagedStore(t *testing.T) {
	d := open(t, t.TempDir())
	touch(t, d.Path, "store.db")
	storeAt(t, d.IncomingPath(), 1, "snapshot")
	testutil.Must(t, d.FinishInstall())
	wantTree(t, d.StorePath(), "/from=snapshot")
}

func TestDamagedSnapshotDoesNotReplaceTheStore(t *testing.T) {
	d := open(t, t.TempDir())
	storeAt(t, d.StorePath(), 1, "store")
	storeAt(t, d.IncomingPath(), 2, "snapshot")
	data := testutil.Value(os.ReadFile(d.IncomingPath()))
	data = bytes.ReplaceAll(data, []byte("snapshot"), []byte("snapshoT"))
	testutil.Must(t, os.WriteFile(d.IncomingPath(), data, 0o600))
	testutil.Must(t, d.FinishInstall())
	wantFiles(t, d.Path, "store.db")
	wantTree(t, d.StorePath(), "/from=store")
}

func TestDamagedSnapshotIsReportedIfThereIsNoStore(t *testing.T) {
	d := open(t, t.TempDir())
	touch(t, d.Path, "incoming.db")
	wantDamage(t, d.FinishInstall(), d.IncomingPath())
}
