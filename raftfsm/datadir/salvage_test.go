package datadir

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"

	"kvd/internal/testutil"
	"kvd/raftfsm/wal"
	"kvd/store"
)

// newStoppedWithLog returns the directory of a stopped node whose log holds the
// entries, and whose store has a checkpoint after the given number of them.
func newStoppedWithLog(t *testing.T, checkpointed int, entries ...[]byte) *Dir {
	t.Helper()
	d := newStopped(t)
	applyToStore(t, d.StorePath(), entries[:checkpointed]...)
	testutil.Must(t, wal.Create(d.LogPath(), logOptions))
	for i, data := range entries {
		appendToLog(t, d, raft.Log{Index: uint64(i + 1), Term: 1, Data: data})
	}
	return d
}

var logOptions = wal.Options{
	SegmentBytes: 4096,
	Write:        func(write func() error) error { return write() },
}

func appendToLog(t *testing.T, d *Dir, entry raft.Log) {
	t.Helper()
	log, err := wal.Open(d.LogPath(), logOptions)
	testutil.Must(t, err)
	testutil.Must(t, log.Append([]*raft.Log{&entry}))
	testutil.Must(t, log.Close())
}

// salvageAndRestore returns the position that Salvage reports, and the path of
// the store that its backup restores to.
func salvageAndRestore(t *testing.T, d *Dir) (store.Position, string) {
	t.Helper()
	var backup bytes.Buffer
	pos, err := Salvage(d.Path, &backup)
	testutil.Must(t, err)
	path := t.TempDir()
	restored, err := Restore(path, &backup)
	testutil.Must(t, err)
	if restored != pos {
		t.Errorf("Salvage reported %+v, but its backup is at %+v", pos, restored)
	}
	return pos, filepath.Join(path, "store.db")
}

// wantSalvageToFail checks that Salvage writes no backup, and leaves the node as it is.
func wantSalvageToFail(t *testing.T, d *Dir, text string) {
	t.Helper()
	before := contents(t, d.Path)
	var backup bytes.Buffer
	_, err := Salvage(d.Path, &backup)
	wantError(t, err, text)
	if backup.Len() > 0 {
		t.Errorf("%d bytes of backup were written", backup.Len())
	}
	if !maps.Equal(contents(t, d.Path), before) {
		t.Error("the directory was changed")
	}
}

func TestSalvageIncludesTheLogBeyondTheCheckpoint(t *testing.T) {
	d := newStoppedWithLog(t, 1, setEntry("/a", "1"), setEntry("/b", "2"), setEntry("/c", "3"))
	before := contents(t, d.Path)

	pos, restored := salvageAndRestore(t, d)
	if pos.Applied != 3 || pos.Rev != 3 {
		t.Errorf("the backup is at %+v, want index and revision 3", pos)
	}
	wantTree(t, restored, "/a=1", "/b=2", "/c=3")
	if !maps.Equal(contents(t, d.Path), before) {
		t.Error("the node's directory was changed")
	}
}

func TestSalvagePassesOverRaftsOwnEntries(t *testing.T) {
	d := newStoppedWithLog(t, 0, setEntry("/a", "1"))
	appendToLog(t, d, raft.Log{Index: 2, Term: 1, Type: raft.LogConfiguration, Data: []byte("x")})
	appendToLog(t, d, raft.Log{Index: 3, Term: 1, Data: setEntry("/b", "2")})

	pos, restored := salvageAndRestore(t, d)
	if pos.Applied != 3 || pos.Rev != 2 {
		t.Errorf("the backup is at %+v, want index 3 and revision 2", pos)
	}
	wantTree(t, restored, "/a=1", "/b=2")
}

func TestSalvageStartsFromASnapshotThatWasNotYetInstalled(t *testing.T) {
	d := newStoppedWithLog(t, 1, setEntry("/a", "old"))
	testutil.Must(t, os.WriteFile(d.IncomingPath(), sampleStore(t), 0o600))

	_, restored := salvageAndRestore(t, d)
	wantTree(t, restored, "/a=first", "/b=second")
}

func TestSalvageRefusesALogThatDoesNotJoinTheStore(t *testing.T) {
	d := newStoppedWithLog(t, 1, setEntry("/a", "1"))
	appendToLog(t, d, raft.Log{Index: 5, Term: 1, Data: setEntry("/b", "2")})
	wantSalvageToFail(t, d, "log entry 2: log not found")
}

func TestSalvageRefusesAnEntryThatItCannotApply(t *testing.T) {
	d := newStoppedWithLog(t, 0, setEntry("/a", "1"), []byte("no entry of kvd's"))
	wantSalvageToFail(t, d, "log entry 2: bad checksum")
}
