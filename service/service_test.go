package service_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

func write(s *service.Service, ops ...tree.Op) (rev store.Revision, err error) {
	done := make(chan struct{})
	s.WriteFiles(ops, func(r store.Revision, e error) { rev, err = r, e; close(done) })
	<-done
	return rev, err
}

func set(t testing.TB, s *service.Service, path, value string) store.Revision {
	t.Helper()
	rev, err := write(s, tree.Op{Path: path, Cas: tree.Clobber, Value: []byte(value)})
	if err != nil {
		t.Fatalf("set %s: %v", path, err)
	}
	return rev
}

func get(t testing.TB, s *service.Service, path string) (value string, rev store.Revision) {
	t.Helper()
	err := s.Node().Confirm(t.Context())
	if err == nil {
		err = s.View(func(v *store.View) error {
			file, err := tree.Get(v, path)
			value, rev = string(file.Value), file.Rev
			return err
		})
	}
	if err != nil {
		t.Fatalf("get %s: %v", path, err)
	}
	return value, rev
}

func TestEveryNodeWritesAndReadsTheLatest(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 3)
	for i := range 60 {
		want := set(t, c.Nodes[i%3], "/a", "x")
		if _, got := get(t, c.Nodes[(i+1+i/3%2)%3], "/a"); got != want {
			t.Fatalf("round %d: read revision %d after writing %d", i, got, want)
		}
	}
}

func TestSingleNodeKeepsItsDataAcrossRestart(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 1)
	want := set(t, c.Nodes[0], "/a", "x")
	c.Stop(0)
	if value, rev := get(t, c.Restart(0), "/a"); value != "x" || rev != want {
		t.Fatalf("got %q at %d, want x at %d", value, rev, want)
	}
}

func lockFile(s *service.Service, path string) (granted <-chan error, cancel func()) {
	answer := make(chan error, 1)
	return answer, s.LockFile(path, nil, "", func(_ store.Revision, err error) { answer <- err })
}

func acquire(l *service.Locks, name string) (queued <-chan struct{}, granted <-chan error) {
	waits, answer := make(chan struct{}), make(chan error, 1)
	l.Acquire(name, false, func() { close(waits) }, func(err error) { answer <- err })
	return waits, answer
}

func TestCancelledFileLockNeverStaysHeld(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	undone := 0
	for i := range 20 {
		path := fmt.Sprint("/l", i)
		granted, cancel := lockFile(s, path)
		cancel() // the grant takes an fsync, so this nearly always comes first
		next, _ := lockFile(s, path)
		select {
		case err := <-granted:
			if err != nil {
				t.Fatal(err)
			}
		case err := <-next:
			if undone++; err != nil {
				t.Fatal(err)
			}
		}
	}
	if undone == 0 {
		t.Fatal("no grant was undone")
	}
}

func TestLocksOfAStoppedNodeAreFreedAndThoseOfALiveOneKept(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 3, func(cfg *service.Config) { cfg.Lease = 1500 * time.Millisecond })
	leader := c.Leader()
	gone, live := (leader+1)%3, (leader+2)%3
	kept := c.Nodes[live].NewLocks("ks")
	_, first := acquire(kept, "kept")
	_, second := acquire(c.Nodes[gone].NewLocks("ks"), "freed")
	if err := errors.Join(<-first, <-second); err != nil {
		t.Fatal(err)
	}
	queued, granted := acquire(c.Nodes[leader].NewLocks("ks"), "freed")
	<-queued
	c.Stop(gone)
	committed := make(chan error, 1)
	err := <-granted
	c.Nodes[live].Commit(&table.Commit{Keyspace: "ks"}, kept, func(err error) { committed <- err })
	if err := errors.Join(err, <-committed); err != nil {
		t.Fatal(err)
	}
}

func TestReadJustAheadOfAnIdleStoreReturns(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t, func(cfg *service.Config) { cfg.Lease = 300 * time.Millisecond })
	reached, want := make(chan error, 1), s.Rev()+2
	s.AtRevision(want, func(err error) { reached <- err })
	if err := <-reached; err != nil || s.Rev() < want {
		t.Fatalf("at revision %d of %d: %v", s.Rev(), want, err)
	}
}

func TestHistoryEndsAtTheSameRevisionOnEveryNode(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 3, func(cfg *service.Config) { cfg.History, cfg.Lease = 5, 300*time.Millisecond })
	horizon := set(t, c.Nodes[0], "/a", "x") - 5
	for _, s := range c.Nodes {
		testutil.Eventually(t, "the horizon", func() bool { return s.Node().Status().Horizon == horizon })
		if _, err := s.PinAt(horizon - 1); !errors.Is(err, kverr.ErrCompacted) {
			t.Fatal(err)
		}
	}
}

func TestLocalReadsNeedNoQuorum(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 2, func(cfg *service.Config) { cfg.LocalReads, cfg.Node.QuorumWait = true, time.Second })
	c.Stop(1)
	local := kverr.ErrUnavailable
	c.Nodes[0].Linearize(func(err error) { local = err })
	if err := c.Nodes[0].Node().Confirm(t.Context()); local != nil || !errors.Is(err, kverr.ErrUnavailable) {
		t.Fatalf("a local read gives %v, a linearizable one %v", local, err)
	}
}

func BenchmarkWriteOnLeader(b *testing.B) {
	c := servicetest.NewCluster(b, 3)
	s := c.Nodes[c.Leader()]
	b.ReportAllocs()
	for b.Loop() {
		set(b, s, "/a", "value")
	}
}

func BenchmarkLinearizableRead(b *testing.B) {
	c := servicetest.NewCluster(b, 3)
	s := c.Nodes[c.Leader()]
	b.ReportAllocs()
	for b.Loop() {
		get(b, s, "/ping")
	}
}
