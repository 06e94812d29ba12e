package service_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"go.uber.org/goleak"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store"
	"kvd/store/tree"
)

// A node that is closed leaves no goroutine behind.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestEveryNodeWritesAndReadsTheLatest(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 3)
	for i := range 60 {
		want := servicetest.Set(t, c.Nodes[i%3], "/a", "x")
		if _, got := servicetest.Get(t, c.Nodes[(i+1+i/3%2)%3], "/a"); got != want {
			t.Fatalf("round %d: read revision %d after writing %d", i, got, want)
		}
	}
}

func TestSingleNodeKeepsItsDataAcrossRestart(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 1)
	want := servicetest.Set(t, c.Nodes[0], "/a", "x")
	c.Stop(0)
	if value, rev := servicetest.Get(t, c.Restart(0), "/a"); value != "x" || rev != want {
		t.Fatalf("got %q at %d, want x at %d", value, rev, want)
	}
}

func lockFile(s *service.Service, path string) (granted <-chan error, cancel func()) {
	answer := make(chan error, 1)
	req := new(service.BlockingRequest)
	servicetest.Writer(s).LockFile(req, tree.Op{Path: path}, func(_ *service.FileLock, err error) { answer <- err })
	return answer, req.End
}

func acquire(s *service.Service, l *service.Locks, name string) (queued <-chan struct{}, granted <-chan error) {
	waits, answer := make(chan struct{}), make(chan error, 1)
	servicetest.Writer(s).Acquire(l, name, false, func() { close(waits) }, func(err error) { answer <- err })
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
			undone++
			if err != nil {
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
	kept := servicetest.Writer(c.Nodes[live]).NewLocks("ks")
	_, first := acquire(c.Nodes[live], kept, "kept")
	_, second := acquire(c.Nodes[gone], servicetest.Writer(c.Nodes[gone]).NewLocks("ks"), "freed")
	if err := errors.Join(<-first, <-second); err != nil {
		t.Fatal(err)
	}
	queued, granted := acquire(c.Nodes[leader], servicetest.Writer(c.Nodes[leader]).NewLocks("ks"), "freed")
	<-queued
	c.Stop(gone)
	testutil.Must(t, <-granted)
	testutil.Must(t, kept.Confirm())
}

func TestReadJustAheadOfAnIdleStoreReturns(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t, func(cfg *service.Config) { cfg.Lease = 300 * time.Millisecond })
	reached, want := make(chan error, 1), s.Status().Rev+2
	servicetest.Writer(s).AtRevision(new(service.BlockingRequest), want, func(_ service.State, err error) { reached <- err })
	if err := <-reached; err != nil || s.Status().Rev < want {
		t.Fatalf("at revision %d of %d: %v", s.Status().Rev, want, err)
	}
}

func TestNewLeaderLogsTheTickThatIsOwed(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 1)
	written := servicetest.Set(t, c.Nodes[0], "/a", "x")
	c.Stop(0)
	c.Configs[0].Lease = 300 * time.Millisecond // which sets the pace of housekeeping
	c.Configs[0].TickDelay = 20 * time.Millisecond
	s := c.Restart(0)
	testutil.Eventually(t, "one tick", func() bool { return s.Status().Rev == written+1 })
	if _, rev := servicetest.Get(t, s, "/a"); rev != written {
		t.Errorf("the file's revision moved from %d to %d", written, rev)
	}
}

func pinAt(t *testing.T, s *service.Service, rev store.Revision) (*store.Snapshot, error) {
	state, err := service.Await(t.Context(), func(done func(service.State, error)) {
		servicetest.Writer(s).AtRevision(new(service.BlockingRequest), rev, done)
	})
	testutil.Must(t, err)
	return state.Pin()
}

func TestHistoryEndsAtTheSameRevisionOnEveryNode(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 3, func(cfg *service.Config) { cfg.History, cfg.Lease = 5, 300*time.Millisecond })
	horizon := servicetest.Set(t, c.Nodes[0], "/a", "x") - 5
	for _, s := range c.Nodes {
		testutil.Eventually(t, "the horizon", func() bool { return s.Status().Horizon == horizon })
		if _, err := pinAt(t, s, horizon-1); !errors.Is(err, kverr.ErrCompacted) {
			t.Fatal(err)
		}
	}
}

func TestLocalReadsNeedNoQuorum(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 2, func(cfg *service.Config) { cfg.LocalReads = true })
	c.Stop(1)
	local := kverr.ErrUnavailable
	servicetest.Writer(c.Nodes[0]).Latest(func(_ service.State, err error) { local = err })
	if err := c.Nodes[0].CheckReady(t.Context()); local != nil || !errors.Is(err, kverr.ErrUnavailable) {
		t.Fatalf("a local read gives %v, a linearizable one %v", local, err)
	}
}

func BenchmarkWriteOnLeader(b *testing.B) {
	c := servicetest.NewCluster(b, 3)
	s := c.Nodes[c.Leader()]
	b.ReportAllocs()
	for b.Loop() {
		servicetest.Set(b, s, "/a", "value")
	}
}

func BenchmarkLinearizableRead(b *testing.B) {
	c := servicetest.NewCluster(b, 3)
	s := c.Nodes[c.Leader()]
	b.ReportAllocs()
	for b.Loop() {
		servicetest.Get(b, s, "/ping")
	}
}
