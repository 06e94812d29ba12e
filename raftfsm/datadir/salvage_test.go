package datadir

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"kvd/internal/codec"
	"kvd/internal/testutil"
	"kvd/raftfsm/wal"
)

// newStoppedWithLog returns the directory of a stopped node whose log holds the
// entries, and whose store has a checkpoint after the given number of them.
func newStoppedWithLog(t *testing.T, checkpointed int, entries ...[]byte) *Dir {
	t.Helper()
	d := newStopped(t)
	applyToStore(t, d.StorePath(), entries[:checkpointed]...)
	testutil.Must(t, wal.Create(d.LogPath(), logOptions))
	setVotes(t, d, CurrentTermKey, "1")
	id := testutil.Value(d.Identity())
	id.Prepared = true
	testutil.Must(t, d.Save(id))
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

func setVotes(t *testing.T, d *Dir, key, value string) {
	t.Helper()
	file := testutil.Value(raftboltdb.NewBoltStore(d.VotesPath()))
	testutil.Must(t, file.Set([]byte(key), codec.Seal([]byte(value), 0)))
	testutil.Must(t, file.Close())
}

// spoil changes one letter of text wherever that is in a file.
func spoil(t *testing.T, path, text string) {
	t.Helper()
	data := testutil.Value(os.ReadFile(path))
	if !bytes.Contains(data, []byte(text)) {
		t.Fatalf("%s does not hold %q", path, text)
	}
	changed := bytes.ReplaceAll(data, []byte(text), flipped([]byte(text), len(text)-1))
	testutil.Must(t, os.WriteFile(path, changed, 0o600))
}

func firstSegment(d *Dir) string { return filepath.Join(d.LogPath(), "0000000000000001.log") }

// salvageAndRestore returns what Salvage reports, and the path of the store
// that a backup of its result restores to. The directory must stay as it is.
func salvageAndRestore(t *testing.T, d *Dir) (Salvaged, string) {
	t.Helper()
	before := contents(t, d.Path)
	storePath := filepath.Join(t.TempDir(), "store.db")
	saved, err := Salvage(d.Path, storePath)
	testutil.Must(t, err)
	if !maps.Equal(contents(t, d.Path), before) {
		t.Error("the node's directory was changed")
	}
	backup := backupOf(t, testutil.Value(os.ReadFile(storePath)))
	path := t.TempDir()
	restored, err := Restore(path, bytes.NewReader(backup))
	testutil.Must(t, err)
	if restored != saved.Position {
		t.Errorf("Salvage reported %+v, but its backup is at %+v", saved, restored)
	}
	return saved, filepath.Join(path, "store.db")
}

// wantSalvageToFail checks that Salvage fails, and leaves the node as it is.
func wantSalvageToFail(t *testing.T, d *Dir, text string) {
	t.Helper()
	before := contents(t, d.Path)
	_, err := Salvage(d.Path, filepath.Join(t.TempDir(), "store.db"))
	wantError(t, err, text)
	if !maps.Equal(contents(t, d.Path), before) {
		t.Error("the directory was changed")
	}
}

// wantLines checks that there is one line for each of the parts, which it contains.
func wantLines(t *testing.T, lines []string, parts ...string) {
	t.Helper()
	if !slices.EqualFunc(lines, parts, strings.Contains) {
		t.Errorf("got the lines %q, want ones with %q", lines, parts)
	}
}

func TestSalvageIncludesTheLogBeyondTheCheckpoint(t *testing.T) {
	d := newStoppedWithLog(t, 1, setEntry("/a", "1"), setEntry("/b", "2"), setEntry("/c", "3"))

	pos, restored := salvageAndRestore(t, d)
	if pos.Applied != 3 || pos.Rev != 3 {
		t.Errorf("the backup is at %+v, want index and revision 3", pos)
	}
	wantTree(t, restored, "/a=1", "/b=2", "/c=3")
	wantLines(t, pos.Damage)
	wantLines(t, pos.Dropped)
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

func TestSalvageDropsALogThatDoesNotJoinTheStore(t *testing.T) {
	d := newStoppedWithLog(t, 1, setEntry("/a", "1"))
	appendToLog(t, d, raft.Log{Index: 5, Term: 1, Data: setEntry("/b", "2")})
	saved, restored := salvageAndRestore(t, d)
	wantTree(t, restored, "/a=1")
	wantLines(t, saved.Dropped, "log entries 2 to 5")
}

// newNodeToDamage returns a node with six entries, of which its store has three.
func newNodeToDamage(t *testing.T) *Dir {
	return newStoppedWithLog(t, 3,
		setEntry("/a", "earlier"), setEntry("/a", "alpha"), setEntry("/b", "bravo"),
		setEntry("/c", "charlie"), setEntry("/d", "delta"), setEntry("/e", "echo"))
}

// harm has a text to spoil for each file. An empty one removes the file.
type harm map[string]string

// A damageCase is one way to damage newNodeToDamage's directory.
type damageCase struct {
	harm    harm
	files   string // the letters of the files that a salvage saves
	dropped []string
}

const segment1 = "log/0000000000000001.log"

var damageCases = map[string]damageCase{
	"an old entry":    {harm{segment1: "alpha"}, "abcde", nil},
	"the last old":    {harm{segment1: "bravo"}, "abcde", nil},
	"a log header":    {harm{segment1: "kvd-log"}, "abcde", []string{"from 7 on"}},
	"a later entry":   {harm{segment1: "delta"}, "abc", []string{"entries 5 to 6"}},
	"no log":          {harm{"log": ""}, "ab", []string{"entries from 4 on"}},
	"no votes":        {harm{"raft.db": ""}, "abcde", nil},
	"a bad term":      {harm{"raft.db": "CurrentTerm1"}, "abcde", nil},
	"a bad bucket":    {harm{"raft.db": "conf"}, "abcde", nil},
	"no identity":     {harm{"node.json": ""}, "abcde", nil},
	"a bad identity":  {harm{"node.json": "{"}, "abcde", nil},
	"no store":        {harm{"store.db": ""}, "abcde", []string{"rebuilt from log"}},
	"a logged record": {harm{"store.db": "bravo"}, "abcde", nil},
	"history": {
		harm{"store.db": "earlier", segment1: "earlier"},
		"abcde", []string{"the history before revision 3"},
	},
	"a live record": {
		harm{"store.db": "bravo", segment1: "earlier"},
		"acde", []string{`the file "/b"`, "9 bytes", "the history", "entries 4 to 6 that depended"},
	},
}

// apply does the harm, and returns the damaged paths in order.
func (c damageCase) apply(t *testing.T, d *Dir) (paths []string) {
	for _, name := range slices.Sorted(maps.Keys(c.harm)) {
		path := filepath.Join(d.Path, name)
		if text := c.harm[name]; text != "" {
			spoil(t, path, text)
		} else {
			testutil.Must(t, os.RemoveAll(path))
		}
		paths = append(paths, path)
	}
	return paths
}

func TestSalvageSavesWhatItCanAndSaysWhatItDropped(t *testing.T) {
	files := map[rune]string{
		'a': "/a=alpha", 'b': "/b=bravo", 'c': "/c=charlie", 'd': "/d=delta", 'e': "/e=echo",
	}
	for name, c := range damageCases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newNodeToDamage(t)
			paths := c.apply(t, d)
			saved, restored := salvageAndRestore(t, d)
			var want []string
			for _, letter := range c.files {
				want = append(want, files[letter])
			}
			wantTree(t, restored, want...)
			wantLines(t, slices.Sorted(slices.Values(saved.Damage)), paths...)
			wantLines(t, saved.Dropped, c.dropped...)
		})
	}
}

func TestSalvageSaysThatItDroppedABadLastAppend(t *testing.T) {
	d := newNodeToDamage(t)
	spoil(t, firstSegment(d), "echo")
	saved, _ := salvageAndRestore(t, d)
	wantLines(t, saved.Dropped, "any log entries from 6 on")
}

func TestSalvagePassesOverADamagedSnapshot(t *testing.T) {
	d := newStoppedWithLog(t, 0, setEntry("/a", "old"))
	testutil.Must(t, os.WriteFile(d.IncomingPath(), sampleStore(t), 0o600))
	spoil(t, d.IncomingPath(), "second")
	setVotes(t, d, SnapshotKey, `{"Index": 2}`)

	saved, restored := salvageAndRestore(t, d)
	wantTree(t, restored, "/a=old")
	wantLines(t, saved.Damage, d.IncomingPath())
	wantLines(t, saved.Dropped, "the snapshot in", "log entries 2 to 2")
}

func TestSalvageOfARestoredNodeThatNeverStartedFindsNoDamage(t *testing.T) {
	d := &Dir{Path: t.TempDir()}
	testutil.Value(Restore(d.Path, bytes.NewReader(backupOf(t, sampleStore(t)))))
	saved, restored := salvageAndRestore(t, d)
	wantTree(t, restored, "/a=first", "/b=second")
	wantLines(t, saved.Damage)
	wantLines(t, saved.Dropped)
	wantFindings(t, d)
}

func TestSalvageFailsIfNothingCanBeSaved(t *testing.T) {
	d := newNodeToDamage(t)
	testutil.Must(t, os.WriteFile(d.StorePath(), []byte("junk"), 0o600))
	spoil(t, firstSegment(d), "earlier")
	wantSalvageToFail(t, d, "nothing can be saved")
}

func TestSalvageRefusesAnEntryThatItCannotApply(t *testing.T) {
	d := newStoppedWithLog(t, 0, setEntry("/a", "1"), []byte("no entry of kvd's"))
	wantSalvageToFail(t, d, "log entry 2: bad checksum")
}
