package machine

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/internal/version"
	"kvd/session"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

func open(t testing.TB, path string, layerBytes int) *Machine {
	t.Helper()
	m, err := Open(path, store.Options{LayerBytes: layerBytes}, "a", 1)
	testutil.Must(t, err)
	m.run = 0 // so that headers need not name it
	t.Cleanup(func() { _ = m.Store().Close() })
	return m
}

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "store.db") }

func seal(h Header, commands ...Command) []byte {
	var body []byte
	for _, c := range commands {
		body = c.Append(body)
	}
	if h.Quota == 0 {
		h.Quota = math.MaxInt64
	}
	return h.Seal(body)
}

func apply(t testing.TB, m *Machine, term uint64, data []byte) *Effects {
	t.Helper()
	fx, err := m.Apply([]Entry{{m.Store().Position().Applied + 1, term, data}})
	testutil.Must(t, err)
	return fx
}

// fingerprint covers everything that is replicated.
func fingerprint(t testing.TB, m *Machine) string {
	pin := m.Store().Pin()
	defer pin.Release()
	hash, err := pin.Hash()
	testutil.Must(t, err)
	var unversioned []byte
	testutil.Must(t, m.Store().View(func(v *store.View) error {
		for c := v.ScanUnversioned(nil, nil); c.Next(); {
			unversioned = fmt.Appendf(unversioned, "%q=%q", c.Key(), c.Item().Value)
		}
		return nil
	}))
	pos := m.Store().Position()
	return fmt.Sprintf("%s %d %d %d %d %s %q", hash, pos.Applied, pos.Rev, pos.Horizon, pos.LiveBytes, unversioned, m.State())
}

func randomCommand(rng *rand.Rand, rev store.Revision) Command {
	pick := func(options ...string) string { return options[rng.IntN(len(options))] }
	op := func() tree.Op {
		return tree.Op{
			Action: tree.Action(rng.IntN(5) % 3), Cas: store.Revision(-rng.IntN(2)),
			Path:  pick("/a", "/a/b", "/c/d", "/c/e", "/lock/x", "/lock/y", "/session/s", "/session/t", "/ping"),
			Value: []byte(pick("s", "t", strings.Repeat("v", 200))), Session: pick("", "", "s", "t"),
		}
	}
	txn := rng.Uint64N(4)
	switch rng.IntN(25) {
	case 20, 21:
		id, earlier := rng.Uint64N(2)+uint64(rev/200*2), rng.IntN(2)
		part := &table.Commit{Keyspace: "ks"}
		for column := range 9 {
			part.Writes = append(part.Writes, table.Write{
				Action: table.Action(1 + rng.IntN(2)), Table: "t", Key: fmt.Append(nil, 1+earlier),
				Column: fmt.Append(nil, column), Value: make([]byte, rng.IntN(30)),
			})
		}
		return Stage{id, earlier, part}
	case 22:
		id := rng.Uint64N(2) + uint64(rev/200*2)
		publish := Publish{id, 1 + rng.IntN(2), Commit{&table.Commit{Keyspace: "ks"}, txn * rng.Uint64N(2)}}
		return []Command{publish, publish, Unstage(id)}[rng.IntN(3)]
	case 23:
		return []Command{Step{}, RaiseVersion(2), Noop{}, Noop{}}[rng.IntN(4)]
	case 0:
		return []Command{Noop{}, Tick{}, Register(pick("ks", "other")), Announce{Doozer: pick("", "h:1", "h:2")}}[rng.IntN(4)]
	case 1:
		return SetMembers{"local", []Member{{"a", "n1"}, {"b", "n2"}, {"c", "n3"}}[rng.IntN(2):][:2]}
	case 2:
		return Strike{Name: pick("s", "t"), Cas: rev - store.Revision(rng.IntN(9)), Count: 8}
	case 3:
		return RaiseHorizon(max(0, rev-store.Revision(rng.IntN(50))))
	case 4, 5:
		return LockFile{ID: rng.Uint64N(20), Op: op()}
	case 6:
		return []Command{Withdraw(rng.Uint64N(20)), Release(txn), Evict{"b", 1, rng.Uint64N(100)}}[rng.IntN(3)]
	case 7, 8:
		return Acquire{Txn: session.Ticket{ID: txn}, ID: rng.Uint64(), Began: rng.Int64N(9), First: true, Name: pick("k", "l"), Exclusive: rng.IntN(2) == 0}
	case 9, 10, 11, 12:
		c := &table.Commit{Keyspace: "ks", Topics: []string{"news"}}
		for range rng.IntN(12) {
			c.Writes = append(c.Writes, table.Write{
				Action: table.Action(rng.IntN(40) % 17 % 6 * rng.IntN(2)), Table: "t", Key: []byte(pick("1", "2", "3", "4")),
				Column: fmt.Append(nil, rng.IntN(9)), Value: make([]byte, rng.IntN(100)), End: []byte("3"),
			})
		}
		if rng.IntN(3) == 0 {
			c.Watches = []table.Watch{{Span: table.Table{Keyspace: "ks", Name: "t"}.Cell([]byte("1"), []byte("1")), Since: max(0, rev-30)}}
		}
		return Commit{c, txn * rng.Uint64N(2)}
	case 13:
		return WriteFiles{op(), op(), op()}
	}
	if rng.IntN(3) == 0 {
		return WritePlainFiles{op()}
	}
	return WriteFiles{op()}
}

func describeEffects(fx *Effects) (lines [4][]string) {
	for _, e := range fx.Events {
		lines[0] = append(lines[0], fmt.Sprint(e))
	}
	for _, o := range fx.Outcomes {
		lines[1] = append(lines[1], fmt.Sprint(o))
	}
	for _, n := range fx.Notices {
		lines[2] = append(lines[2], fmt.Sprint(n))
	}
	for _, r := range fx.Receipts {
		lines[3] = append(lines[3], fmt.Sprint(r))
	}
	return lines
}

// randomLog returns entries, with what each did and the state that they end in when applied one by one.
func randomLog(t *testing.T, rng *rand.Rand) (log []Entry, effects [][4][]string, end string) {
	m := open(t, tempPath(t), 0)
	next := map[string]*Header{
		"a": {Version: 2, Origin: "a", Boot: 1, Quota: 4000},
		"b": {Version: 2, Origin: "b", Boot: 1, Quota: 4000},
	}
	for i := range 400 {
		h := next[[]string{"a", "b"}[rng.IntN(2)]]
		if h.Origin == "b" && rng.IntN(60) == 0 {
			h.Boot, h.Seq = h.Boot+1, 0
		}
		h.Seq, h.Now = h.Seq+1, int64(i)
		var commands []Command
		for range 1 + rng.IntN(5) {
			commands = append(commands, randomCommand(rng, m.Store().Position().Rev))
		}
		if i == 200 {
			h.Version = version.Newest
			commands = append(commands, RaiseVersion(version.Newest), Step{})
		}
		entry := Entry{store.Index(i + 1), 1, seal(*h, commands...)}
		if i > 0 && rng.IntN(10) == 0 {
			entry.Data, h.Seq = log[rng.IntN(i)].Data, h.Seq-1
		}
		log, effects = append(log, entry), append(effects, describeEffects(apply(t, m, 1, entry.Data)))
	}
	return log, effects, fingerprint(t, m)
}

func TestOneLogAlwaysEndsInTheSameState(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			rng := rand.New(rand.NewPCG(seed, 4))
			log, effects, want := randomLog(t, rng)
			for range 3 {
				layerBytes := 2000 << rng.IntN(6)
				m := open(t, tempPath(t), layerBytes)
				for applied := 0; applied < len(log); applied = int(m.Store().Position().Applied) {
					end := min(len(log), applied+1+rng.IntN(20))
					fx, err := m.Apply(log[max(0, applied-rng.IntN(3)):end]) // raft replays what was applied
					testutil.Must(t, err)
					for kind, got := range describeEffects(fx) {
						var want []string
						for _, e := range effects[applied:end] {
							want = append(want, e[kind]...)
						}
						if !slices.Equal(got, want) {
							t.Fatalf("entries %d to %d did\n%v\nwant\n%v", applied+1, end, got, want)
						}
					}
					m = disturb(t, rng, m, layerBytes)
				}
				if got := fingerprint(t, m); got != want {
					t.Fatalf("ended in\n%s\nwant\n%s", got, want)
				}
			}
		})
	}
}

// disturb now and then checkpoints, or goes on from the file alone: as after a crash, or on another node.
func disturb(t *testing.T, rng *rand.Rand, m *Machine, layerBytes int) *Machine {
	choice := rng.IntN(12)
	if choice == 0 {
		testutil.Must(t, m.Store().Sync(m.Store().Position().Applied))
	}
	if choice > 2 {
		return m
	}
	path := tempPath(t)
	file, err := os.Create(path)
	testutil.Must(t, err)
	export := testutil.Value(m.Store().OpenExport(context.Background()))
	_, err = file.ReadFrom(export)
	testutil.Must(t, errors.Join(err, file.Close(), m.Store().Close()))
	if choice < 2 {
		return open(t, path, layerBytes)
	}
	m = open(t, tempPath(t), layerBytes)
	testutil.Must(t, m.Install(path))
	return m
}

func TestEntriesApplyOnceAndInOrder(t *testing.T) {
	m := open(t, tempPath(t), 0)
	for _, c := range []struct {
		why     string
		header  Header
		applies bool
	}{
		{"first", Header{Origin: "b", Boot: 1, Seq: 1, Oldest: true}, true},
		{"repeat", Header{Origin: "b", Boot: 1, Seq: 1, Oldest: true}, false},
		{"overtook a lost entry", Header{Origin: "b", Boot: 1, Seq: 3}, false},
		{"that entry was given up", Header{Origin: "b", Boot: 1, Seq: 3, Oldest: true}, true},
		{"and arrives late", Header{Origin: "b", Boot: 1, Seq: 2, Oldest: true}, false},
		{"next", Header{Origin: "b", Boot: 1, Seq: 4}, true},
		{"restarted", Header{Origin: "b", Boot: 2, Seq: 1}, true},
		{"from before the restart", Header{Origin: "b", Boot: 1, Seq: 5, Oldest: true}, false},
		{"a leader's own, in its term", Header{Term: 7}, true},
		{"a leader's own, of an earlier term", Header{Term: 6}, false},
	} {
		before := m.Store().Position().Rev
		fx := apply(t, m, 7, seal(c.header, Tick{}))
		if applied := fx.Rev > before; applied != c.applies {
			t.Errorf("%s: applied is %v", c.why, applied)
		}
	}
}

func TestCommitFailsOnceItsNodeWasEvicted(t *testing.T) {
	m := open(t, tempPath(t), 0)
	lock := Acquire{Txn: session.Ticket{ID: 5}, First: true, Name: "l"}
	commit := Commit{&table.Commit{Writes: []table.Write{{}}}, 5}
	for i, c := range []struct {
		seen uint64
		want error
	}{{0, nil}, {3, kverr.ErrLocksLost}} { // the first eviction is outdated
		seq := uint64(2*i + 1)
		apply(t, m, 1, seal(Header{Origin: "a", Boot: 1, Seq: seq}, lock))
		apply(t, m, 1, seal(Header{Term: 1}, Evict{"a", 1, c.seen}))
		fx := apply(t, m, 1, seal(Header{Origin: "a", Boot: 1, Seq: seq + 1}, commit))
		if err := fx.Receipts[0].Results[0].Err; !errors.Is(err, c.want) || len(m.Holders()) > 0 {
			t.Errorf("commit %d: %v, with holders %v", i, err, m.Holders())
		}
	}
}

func TestSmallEntryOfLargeDeletesIsNotHeldInMemory(t *testing.T) {
	commits := new(atomic.Int64)
	m, err := Open(tempPath(t), store.Options{LayerBytes: 1 << 20, Commit: func(commit func() error) error {
		commits.Add(1)
		return commit()
	}}, "a", 1)
	testutil.Must(t, err)
	defer m.Store().Close()
	var txn WriteFiles
	var deletes []Command
	for i := range 17 {
		op := tree.Op{Path: fmt.Sprint("/f", i), Cas: tree.Clobber, Value: make([]byte, 4<<20)}
		apply(t, m, 1, seal(Header{Term: 1}, WriteFiles{op}))
		op.Action, op.Value = tree.Delete, nil
		txn, deletes = append(txn, op), append(deletes, WriteFiles{op})
	}
	fx := apply(t, m, 1, seal(Header{Origin: "a", Boot: 1, Run: m.Run(), Seq: 1}, txn))
	if err := fx.Receipts[0].Results[0].Err; !errors.Is(err, kverr.ErrTooLarge) {
		t.Errorf("as one transaction: %v", err)
	}
	testutil.Must(t, m.Store().Sync(m.Store().Position().Applied))
	commits.Store(0)
	apply(t, m, 1, seal(Header{Term: 1}, deletes[:4]...))
	if commits.Load() < 3 {
		t.Errorf("%d writes to disk during four deletes", commits.Load())
	}
}

func TestServersFilesAreProtected(t *testing.T) {
	m := open(t, tempPath(t), 0)
	apply(t, m, 1, seal(Header{Term: 1}, SetMembers{"local", []Member{{"a", "n1"}}}))
	for path, protected := range map[string]bool{
		"/ping": true, "/ctl": true, "/ctl/name": true, "/ctl/node/x/addr": true, "/doozer/slot/1": true, "/session": true,
		"/ctl/ns": true, "/ctl/ns/other": true, "/ctl/ns/local/n1": true, "/ctl/boot": true,
		"/ctl/ns/other/n1": false, "/ctl/boot/other": false, "/pings": false, "/session/s": false,
	} {
		if err := m.checkOp(&tree.Op{Path: path}); errors.Is(err, kverr.ErrDenied) != protected {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestEntryThatCannotBeUnderstoodStopsTheMachine(t *testing.T) {
	good := seal(Header{Term: 1}, Tick{})
	newer := append([]byte{version.Newest + 1}, good[1:len(good)-codec.ChecksumSize]...)
	for want, data := range map[string][]byte{
		"use a newer kvd": codec.Seal(newer, 0),
		"bad checksum":    good[:len(good)-1],
		"malformed":       (&Header{Term: 1}).Seal([]byte{kindTick, 0xee}),
	} {
		path := tempPath(t)
		m := open(t, path, 0)
		_, err := m.Apply([]Entry{{1, 1, data}})
		_ = m.Store().Close()
		if pos, _ := store.Inspect(path); err == nil || !strings.Contains(err.Error(), want) || pos.Rev != 0 {
			t.Errorf("%v at %+v, want %q and nothing saved", err, pos, want)
		}
	}
}

func FuzzEntry(f *testing.F) {
	rng := rand.New(rand.NewPCG(5, 5))
	for range 60 {
		f.Add(randomCommand(rng, 3).Append(randomCommand(rng, 3).Append(nil)))
	}
	f.Add(WriteFiles{{Path: ""}}.Append(nil))
	f.Add(RaiseVersion(2).Append(nil))
	path := tempPath(f)
	m := open(f, path, 0)
	f.Fuzz(func(t *testing.T, commands []byte) {
		_, _, _ = Unseal(codec.Seal(slices.Clone(commands), 0))
		index := m.Store().Position().Applied + 1
		entry := (&Header{Version: 2, Origin: "a", Boot: 1, Run: m.Run(), Seq: uint64(index), Quota: 1 << 20}).Seal(commands)
		fx, err := m.Apply([]Entry{{index, 1, entry}})
		if err == nil && len(fx.Receipts) != 1 {
			t.Fatalf("%d receipts for one entry", len(fx.Receipts))
		}
		if err == nil && index%64 == 0 {
			testutil.Must(t, m.Store().Sync(index)) // whatever was accepted must fit the file
		}
		if err != nil {
			_ = m.Store().Close()
			m, err = Open(path, store.Options{}, "a", 1)
			testutil.Must(t, err)
		}
	})
	_ = m.Store().Close()
}

func BenchmarkApplySet(b *testing.B) {
	m := open(b, tempPath(b), 0)
	value := make([]byte, 256)
	var entries [][]byte
	for i := range 1000 {
		var commands []Command
		for j := range 100 {
			commands = append(commands, WriteFiles{{Path: fmt.Sprintf("/k/%013d", (i*100+j)*7919%100_000), Cas: tree.Clobber, Value: value}})
		}
		entries = append(entries, seal(Header{Term: 1}, commands...))
	}
	b.ReportAllocs()
	b.ResetTimer()
	for n := 0; n < b.N; n += 100 {
		apply(b, m, 1, entries[n/100%len(entries)])
	}
}
