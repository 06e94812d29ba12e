package raftfsm

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/fsutil"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/store"
)

// stopped is the panic with which a storageRig's node stops.
type stopped struct{ err error }

// storageRig is a storage in a temporary directory. A segment holds one of the
// entries that commands makes, so that a trim is exact.
type storageRig struct {
	*storage
	t           *testing.T
	cfg         storageConfig
	isLeader    bool         // of several voters
	slowest     uint64       // see storageConfig.slowestFollower
	beforeWrite func() error // can delay or fail a write
	disk        *fakeRoom
}

// fakeRoom is a disk that has the same room for everything.
type fakeRoom struct{ bytes int64 }

func (f *fakeRoom) logRoom() (trailing, catchUp int64) { return f.bytes, f.bytes }
func (f *fakeRoom) receivable() int64                  { return f.bytes }

func (f *fakeRoom) checkAppend(size int64) error {
	if size > f.bytes {
		return kverr.ErrFull
	}
	return nil
}

func newStorageRig(t *testing.T) *storageRig {
	r := &storageRig{t: t, slowest: math.MaxUint64, beforeWrite: func() error { return nil }}
	r.disk = &fakeRoom{bytes: 1 << 40}
	write := func(write func() error) error {
		if err := r.beforeWrite(); err != nil {
			return err
		}
		return write()
	}
	r.cfg = storageConfig{
		dir:             &datadir.Dir{Path: t.TempDir()},
		segmentBytes:    1500,
		trailingBytes:   1,
		catchUpBytes:    1 << 20,
		writeLog:        write,
		writeVotes:      write,
		leadsVoters:     func() bool { return r.isLeader },
		slowestFollower: func() uint64 { return r.slowest },
		room:            r.disk,
		fatal:           func(err error) { panic(stopped{err}) },
	}
	testutil.Must(t, os.WriteFile(r.cfg.dir.StorePath(), []byte("a store"), 0o600))
	r.storage = testutil.Value(openStorage(false, r.cfg))
	t.Cleanup(r.shut)
	return r
}

func (r *storageRig) shut() {
	if r.storage != nil {
		testutil.Must(r.t, r.close())
		r.storage = nil
	}
}

func (r *storageRig) reopen() error {
	r.shut()
	var err error
	r.storage, err = openStorage(true, r.cfg)
	return err
}

func (r *storageRig) fill(first, last, term uint64) {
	for _, entry := range commands(first, last, term) {
		testutil.Must(r.t, r.StoreLog(entry))
	}
}

func (r *storageRig) sinkAt(index uint64) raft.SnapshotSink {
	return testutil.Value(r.Create(raft.SnapshotVersionMax, index, 4, raft.Configuration{}, 1, nil))
}

// snapshotAt records a snapshot of term 4, as raft does.
func (r *storageRig) snapshotAt(index uint64) { testutil.Must(r.t, r.sinkAt(index).Close()) }

func (r *storageRig) expectLog(first, last uint64) {
	r.t.Helper()
	gotFirst := testutil.Value(r.FirstIndex())
	gotLast := testutil.Value(r.LastIndex())
	if gotFirst != first || gotLast != last {
		r.t.Fatalf("the log spans %d to %d, want %d to %d", gotFirst, gotLast, first, last)
	}
}

func expectDamage(t *testing.T, err error, path string) {
	t.Helper()
	var damage *fsutil.DamageError
	if !errors.As(err, &damage) || damage.Path != path {
		t.Errorf("got %v, want damage to %s", err, path)
	}
}

func TestOnlyCommandsOnALeaderOfSeveralVotersAreSyncedInTheBackground(t *testing.T) {
	for name, c := range map[string]struct {
		isLeader, background bool
		lastType             raft.LogType
	}{
		"leader of several voters": {isLeader: true, background: true},
		"follower or sole voter":   {},
		"new configuration":        {isLeader: true, lastType: raft.LogConfiguration},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newStorageRig(t)
				r.isLeader = c.isLeader
				disk := make(chan error)
				r.beforeWrite = func() error { return <-disk }
				entries := []*raft.Log{{Index: 1, Term: 1}, {Index: 2, Term: 1, Type: c.lastType}}
				stored := inBackground(func() error { return r.StoreLogs(entries) })
				synctest.Wait()
				synced := inBackground(func() error { return r.awaitSync(2) })
				synctest.Wait()
				if returned := len(stored) > 0; returned != c.background {
					t.Errorf("StoreLogs returned before the sync: %t", returned)
				}
				if len(synced) > 0 {
					t.Error("awaitSync returned before the sync")
				}
				if c.background && r.GetLog(2, new(raft.Log)) != nil {
					t.Error("the entries cannot be read for replication during the sync")
				}
				close(disk)
				testutil.Must(t, <-stored)
				testutil.Must(t, <-synced)
				testutil.Must(t, r.reopen())
				r.expectLog(1, 2)
			})
		})
	}
}

func TestDiskErrorStopsTheNode(t *testing.T) {
	for name, write := range map[string]func(*storageRig) error{
		"log":      func(r *storageRig) error { return r.StoreLogs(commands(1, 1, 1)) },
		"vote":     func(r *storageRig) error { return r.Set(voteKey, []byte("candidate")) },
		"snapshot": func(r *storageRig) error { return r.sinkAt(5).Close() },
	} {
		t.Run(name, func(t *testing.T) {
			r := newStorageRig(t)
			r.beforeWrite = func() error { return syscall.EIO }
			defer func() {
				stop, _ := recover().(stopped)
				if !errors.Is(stop.err, syscall.EIO) {
					t.Errorf("the node stopped with %v", stop.err)
				}
				_ = r.close() // a log reports its failure again
				r.storage = nil
			}()
			t.Errorf("raft was given %v, and would carry on", write(r))
		})
	}
}

func TestFailedBackgroundSyncStopsTheNode(t *testing.T) {
	r := newStorageRig(t)
	r.isLeader = true
	r.beforeWrite = func() error { return syscall.EIO }
	stops := make(chan error, 1)
	r.fatal = func(err error) { stops <- err }
	testutil.Must(t, r.StoreLogs(commands(1, 1, 1)))
	if err := r.awaitSync(1); !errors.Is(err, syscall.EIO) {
		t.Errorf("awaitSync gave %v", err)
	}
	if err := receive(t, "the node to stop", stops); !errors.Is(err, syscall.EIO) {
		t.Errorf("the node stopped with %v", err)
	}
	_ = r.close() // it reports the failure again
	r.storage = nil
}

func TestConflictingSuffixIsDroppedExactly(t *testing.T) {
	r := newStorageRig(t)
	r.fill(1, 8, 1)
	r.snapshotAt(5)
	testutil.Must(t, r.DeleteRange(6, 8))
	r.expectLog(1, 5)
	r.fill(6, 6, 2)
	testutil.Must(t, r.reopen())
	r.expectLog(1, 6)
}

func TestTrimThatReachesTheEndOfTheLogIsNoDrop(t *testing.T) {
	r := newStorageRig(t)
	r.fill(1, 8, 1)
	r.snapshotAt(5)
	// Raft's snapshot goroutine works out its trim while the log ends at 8.
	// Before it makes the call, the main goroutine drops a conflicting suffix.
	testutil.Must(t, r.DeleteRange(6, 8))
	testutil.Must(t, r.DeleteRange(1, 5))
	r.expectLog(5, 5)
}

func TestWholeLogIsDroppedOnceAfterAnInstall(t *testing.T) {
	r := newStorageRig(t)
	r.fill(1, 3, 1)
	r.snapshotAt(20)
	r.noteInstall()
	testutil.Must(t, r.DeleteRange(1, 3))
	r.expectLog(0, 0)

	r.fill(21, 23, 4)
	r.snapshotAt(23)
	testutil.Must(t, r.DeleteRange(21, 23))
	r.expectLog(23, 23)
}

func TestRestoreAnnouncesTheDropOfTheLog(t *testing.T) {
	r := newStorageRig(t)
	r.fill(1, 3, 1)
	r.snapshotAt(20)
	open := func(path string) *machine.Machine {
		return testutil.Value(machine.Open(path, store.Options{Now: time.Now}, "n1", 1))
	}
	testutil.Must(t, open(r.dir.IncomingPath()).Store().Close())
	local := open(filepath.Join(t.TempDir(), "store"))
	defer local.Store().Close()

	f := &fsm{machine: local, dir: r.dir, storage: r.storage, fatal: func(err error) { t.Fatal(err) }}
	testutil.Must(t, f.Restore(nil))
	testutil.Must(t, r.DeleteRange(1, 3))
	r.expectLog(0, 0)
}

func TestInstallOverAnEmptyLogDoesNotTurnALaterTrimIntoADrop(t *testing.T) {
	r := newStorageRig(t)
	r.snapshotAt(20)
	r.noteInstall() // raft has nothing to drop, and does not call DeleteRange
	r.fill(21, 23, 4)
	r.snapshotAt(23)
	testutil.Must(t, r.DeleteRange(21, 23))
	r.expectLog(23, 23)
}

func TestTrimKeepsWhatFollowersMayNeed(t *testing.T) {
	const none = math.MaxUint64
	for name, c := range map[string]struct {
		trailing, catchUp int64
		slowest, first    uint64
	}{
		"the snapshot's own entry":    {trailing: 1, catchUp: 1 << 20, slowest: none, first: 8},
		"the trailing bytes":          {trailing: 4500, catchUp: 1 << 20, slowest: none, first: 6},
		"a slow follower's entries":   {trailing: 1, catchUp: 1 << 20, slowest: 2, first: 3},
		"but only up to catchUpBytes": {trailing: 1, catchUp: 5500, slowest: 2, first: 5},
	} {
		t.Run(name, func(t *testing.T) {
			r := newStorageRig(t)
			r.trailingBytes = c.trailing
			r.catchUpBytes = c.catchUp
			r.slowest = c.slowest
			r.fill(1, 10, 1)
			r.snapshotAt(8)
			testutil.Must(t, r.DeleteRange(1, 8))
			r.expectLog(c.first, 10)
		})
	}
}

func TestTermOfTheSnapshotsEntryIsKnownWithoutTheEntry(t *testing.T) {
	r := newStorageRig(t)
	r.snapshotAt(20)
	var entry raft.Log
	testutil.Must(t, r.GetLog(20, &entry))
	if entry.Index != 20 || entry.Term != 4 || !r.knowsTermOf(20) {
		t.Errorf("got %+v", entry)
	}
	if err := r.GetLog(19, &entry); !errors.Is(err, raft.ErrLogNotFound) || r.knowsTermOf(19) {
		t.Errorf("the entry before it gave %v", err)
	}
}

func TestTermVoteAndSnapshotSurviveARestart(t *testing.T) {
	r := newStorageRig(t)
	// Raft compares the text of this error.
	if _, err := r.GetUint64(currentTermKey); fmt.Sprint(err) != "not found" {
		t.Errorf("a missing term gave %v", err)
	}
	testutil.Must(t, r.SetUint64(currentTermKey, 7))
	testutil.Must(t, r.Set(voteKey, []byte("candidate")))
	r.snapshotAt(20)
	before := testutil.Value(r.List())

	testutil.Must(t, r.reopen())
	term := testutil.Value(r.GetUint64(currentTermKey))
	vote := testutil.Value(r.Get(voteKey))
	if term != 7 || string(vote) != "candidate" {
		t.Errorf("the term is %d and the vote %q", term, vote)
	}
	after := testutil.Value(r.List())
	if len(after) != 1 || !reflect.DeepEqual(after, before) {
		t.Errorf("the snapshots are %+v, want %+v", after, before)
	}
}

func TestDamagedVotesAreRefusedAtStart(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"changed vote": func(file []byte) []byte {
			return bytes.ReplaceAll(file, []byte("candidate"), []byte("kandidate"))
		},
		"emptied":     func([]byte) []byte { return nil },
		"overwritten": func(file []byte) []byte { return bytes.Repeat([]byte("x"), len(file)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newStorageRig(t)
			testutil.Must(t, r.Set(voteKey, []byte("candidate")))
			r.shut()
			path := r.cfg.dir.VotesPath()
			file := testutil.Value(os.ReadFile(path))
			testutil.Must(t, os.WriteFile(path, damage(file), 0o600))
			expectDamage(t, r.reopen(), path)
		})
	}
}

func TestLostFileIsNotMadeAnew(t *testing.T) {
	for _, pathIn := range []func(*datadir.Dir) string{
		(*datadir.Dir).VotesPath, (*datadir.Dir).StorePath,
	} {
		r := newStorageRig(t)
		path := pathIn(r.dir)
		testutil.Must(t, os.Remove(path))
		expectDamage(t, r.reopen(), path)
	}
}

func TestGapBetweenStoreSnapshotAndLogIsDamage(t *testing.T) {
	r := newStorageRig(t)
	r.fill(22, 23, 4)
	r.snapshotAt(20)
	expectDamage(t, r.checkAgainstStore(23), r.dir.LogPath())
	r.snapshotAt(21)
	expectDamage(t, r.checkAgainstStore(20), r.dir.StorePath())
	testutil.Must(t, r.checkAgainstStore(21))
}

func TestFirstConfigurationGoesWhereJoiningNodesWillGetAllData(t *testing.T) {
	config := raftConfig("a", &Config{Logger: slog.New(slog.DiscardHandler), ElectionTimeout: time.Second})
	founders := []datadir.Founder{{ID: "a", Addr: "addr"}}

	empty := newStorageRig(t)
	testutil.Must(t, empty.initialize(config, founders, 0))
	empty.expectLog(1, 1)

	restored := newStorageRig(t)
	testutil.Must(t, restored.initialize(config, founders, 30))
	restored.expectLog(0, 0)
	meta := restored.latestSnapshot()
	if meta == nil || meta.Index != 30 || !isVoter(meta.Configuration.Servers, "a") {
		t.Errorf("over a restored store the snapshot is %+v", meta)
	}
}

func TestSnapshotRecordNeverGoesBack(t *testing.T) {
	r := newStorageRig(t)
	overtaken := r.sinkAt(10)
	r.snapshotAt(20)
	if err := overtaken.Close(); err == nil || r.snapshotIndex() != 20 {
		t.Errorf("got %v, and the record is at %d", err, r.snapshotIndex())
	}
}

func TestReceivedStoreIsInPlaceBeforeItsRecord(t *testing.T) {
	r := newStorageRig(t)
	sink := r.sinkAt(20)
	sent := storeFileAt(t, 20)
	testutil.Value(sink.Write(sent[:5000]))
	testutil.Value(sink.Write(sent[5000:]))
	if datadir.Exists(r.dir.IncomingPath()) {
		t.Error("an unfinished file is in place")
	}
	var inPlace []byte
	r.beforeWrite = func() error {
		inPlace, _ = os.ReadFile(r.dir.IncomingPath()) // a missing file fails the check below
		return nil
	}
	testutil.Must(t, sink.Close())
	if !bytes.Equal(inPlace, sent) || r.snapshotIndex() != 20 {
		t.Errorf("the record is at %d, and was written beside %d bytes", r.snapshotIndex(), len(inPlace))
	}
}

func TestCancelledSnapshotLeavesNothing(t *testing.T) {
	r := newStorageRig(t)
	before := testutil.Value(os.ReadDir(r.dir.Path))
	sink := r.sinkAt(20)
	testutil.Value(sink.Write([]byte("half a store")))
	testutil.Must(t, sink.Cancel())
	after := testutil.Value(os.ReadDir(r.dir.Path))
	if len(after) != len(before) || r.snapshotIndex() != 0 {
		t.Errorf("the record is at %d, and the directory holds %v", r.snapshotIndex(), after)
	}
}

func TestSnapshotThatIsNotAheadOfTheNodeIsRefused(t *testing.T) {
	r := newStorageRig(t)
	r.fill(1, 3, 1)
	if _, err := r.sinkAt(3).Write([]byte("store")); err == nil {
		t.Error("a snapshot that the log has reached was taken")
	}
	r.snapshotAt(20)
	if _, err := r.sinkAt(10).Write([]byte("store")); err == nil {
		t.Error("a snapshot older than the node's own was taken")
	}
}

// storeFileAt returns the export of a store that has applied index, and holds "the value".
func storeFileAt(t *testing.T, index store.Index) []byte {
	s := testutil.Value(store.Open(filepath.Join(t.TempDir(), "store"), store.Options{}))
	defer s.Close()
	testutil.Must(t, s.Update(index, func(b *store.Batch) error {
		b.Put([]byte("key"), []byte("the value"))
		return nil
	}))
	testutil.Must(t, s.Sync(index))
	export := testutil.Value(s.OpenExport(t.Context()))
	return testutil.Value(io.ReadAll(export))
}

func TestBadStoreIsRefusedAndLeavesNothing(t *testing.T) {
	for want, sent := range map[string][]byte{
		"bad checksum": bytes.ReplaceAll(storeFileAt(t, 20), []byte("the value"), []byte("thy value")),
		"meta page 0":  []byte(strings.Repeat("junk", 5000)),
		"should reach": storeFileAt(t, 19),
	} {
		r := newStorageRig(t)
		before := testutil.Value(os.ReadDir(r.dir.Path))
		sink := r.sinkAt(20)
		testutil.Value(sink.Write(sent))
		if err := sink.Close(); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		after := testutil.Value(os.ReadDir(r.dir.Path))
		if len(after) != len(before) || r.snapshotIndex() != 0 {
			t.Errorf("the record is at %d, and the directory holds %v", r.snapshotIndex(), after)
		}
	}
}

func TestSnapshotWithoutRoomIsRefusedAtItsFirstBytes(t *testing.T) {
	r := newStorageRig(t)
	sent := storeFileAt(t, 20)
	r.disk.bytes = 0
	sink := r.sinkAt(20)
	if n, err := sink.Write(sent[:100]); n > 0 || !errors.Is(err, errNoRoomForSnapshot) {
		t.Errorf("wrote %d bytes, and got %v", n, err)
	}
	testutil.Must(t, sink.Cancel())
}

func TestLogIsKeptOnlyAsFarAsTheDiskHasRoom(t *testing.T) {
	r := newStorageRig(t)
	r.trailingBytes = 1 << 20
	r.slowest = 2
	r.fill(1, 10, 1)
	r.snapshotAt(8)
	testutil.Must(t, r.DeleteRange(1, 8))
	r.expectLog(1, 10)
	r.disk.bytes = 4500
	r.trim(8)
	r.expectLog(6, 10)
	r.disk.bytes = 0
	r.trim(8)
	r.expectLog(8, 10)
}

func TestTrimmableBytesAreWhatTheNextSnapshotFrees(t *testing.T) {
	r := newStorageRig(t)
	r.trailingBytes = 4500
	r.fill(1, 10, 1)
	onDisk := func() (bytes int64) {
		for _, file := range testutil.Value(os.ReadDir(r.dir.LogPath())) {
			bytes += testutil.Value(file.Info()).Size() - 1 // the mark of a successor
		}
		return bytes
	}
	before, forecast := onDisk(), r.trimmableBytes()
	r.snapshotAt(10)
	r.trim(10)
	freed := before - onDisk()
	if freed == 0 || forecast != freed || r.trimmableBytes() != 0 {
		t.Errorf("%d bytes were forecast, %d freed, and %d are left", forecast, freed, r.trimmableBytes())
	}
}

func TestFollowerWithoutRoomRefusesEntriesUnlessTheyReplaceDroppedOnes(t *testing.T) {
	r := newStorageRig(t)
	r.fill(1, 3, 1)
	r.disk.bytes = 0
	if err := r.StoreLogs(commands(4, 4, 1)); !errors.Is(err, kverr.ErrFull) {
		t.Errorf("got %v", err)
	}
	r.expectLog(1, 3)
	testutil.Must(t, r.DeleteRange(2, 3))
	r.fill(2, 2, 2)
	r.expectLog(1, 2)
}
