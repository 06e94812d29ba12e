package service_test

import (
	"errors"
	"fmt"
	"sync/atomic"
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

var testTable = table.Table{Keyspace: "ks", Name: "t"}

// putRows puts value under the keys 0 to count-1.
func putRows(count int, value string) *table.Commit {
	c := &table.Commit{Keyspace: testTable.Keyspace}
	for i := range count {
		c.Writes = append(c.Writes, table.Write{Table: testTable.Name, Key: fmt.Append(nil, i), Value: []byte(value)})
	}
	return c
}

func commitTxn(w service.Writer, c *table.Commit, locks *service.Locks) error {
	return w.CommitTxn(*c, c.Sorted, locks)
}

// countValues counts a table's cells by their values, at one revision.
func countValues(t *testing.T, state service.State, of table.Table) map[string]int {
	counts := map[string]int{}
	testutil.Must(t, state.View(func(v *store.View) error {
		for c := of.Scan(v, of.Keys(nil, nil), false); c.Next(); {
			counts[string(c.Cell().Value)]++
		}
		return nil
	}))
	return counts
}

func TestCommitFailsOnlyIfAWatchHasFired(t *testing.T) {
	s := servicetest.Start(t)
	w := servicetest.Writer(s)
	for _, count := range []int{1, 5000} {
		for watched, want := range map[string]error{"0": kverr.ErrConflict, "other": nil} {
			c := putRows(count, "watcher")
			c.Watches = []table.Watch{{Span: testTable.KeysWithPrefix([]byte(watched)), Since: s.Status().Rev}}
			testutil.Must(t, commitTxn(w, putRows(1, "first"), nil))
			since := s.Status().Rev
			if err := commitTxn(w, c, nil); !errors.Is(err, want) {
				t.Errorf("%d writes that watch %q: %v", count, watched, err)
			}
			if want == nil && c.Watches[0].Since < since {
				t.Errorf("the state machine had to check from revision %d, not from %d", c.Watches[0].Since, since)
			}
		}
	}
}

func TestLargeCommitIsWholeOnEveryNodeAndLetsOthersIn(t *testing.T) {
	t.Parallel()
	const count = 20_000
	c := servicetest.NewCluster(t, 3)
	origin, other := c.Nodes[(c.Leader()+1)%3], c.Nodes[(c.Leader()+2)%3]
	w := servicetest.Writer(origin)
	locks := w.NewLocks("ks")
	_, granted := acquire(origin, locks, "lock")
	testutil.Must(t, <-granted)
	_, next := acquire(other, servicetest.Writer(other).NewLocks("ks"), "lock")

	before := origin.Status()
	committed := make(chan error, 1)
	go func() { committed <- commitTxn(w, putRows(count, "v"), locks) }()
	for isHolder := false; !isHolder; {
		select {
		case err := <-next:
			testutil.Must(t, err)
			isHolder = true
		default:
		}
		if seen := countValues(t, servicetest.Latest(t, other), testTable)["v"]; seen != count && (seen != 0 || isHolder) {
			t.Fatalf("a reader sees %d cells; it holds the lock: %v", seen, isHolder)
		}
	}
	testutil.Must(t, <-committed)
	after := origin.Status()
	if entries := after.Applied - before.Applied; entries < count/2048 || after.LiveBytes < before.LiveBytes+count*10 {
		t.Errorf("it was answered after %d entries, at %d live bytes", entries, after.LiveBytes)
	}
}

func TestWritesBehindALargeCommitKeepTheirOrder(t *testing.T) {
	s := servicetest.Start(t)
	w := servicetest.Writer(s)
	outcomes := make(chan error, 4)
	report := func(err error) { outcomes <- err }
	w.Commit(putRows(9000, "first"), report)
	w.Commit(putRows(5000, "second"), report)
	w.Commit(putRows(10, "third"), report)
	var flagged store.Revision
	w.Write([]tree.Op{servicetest.SetOp("/ready", "yes")}, func(rev store.Revision, err error) {
		flagged = rev
		report(err)
	})
	testutil.Value(service.Await(t.Context(), func(done func(store.Revision, error)) {
		w.Checkin(new(service.BlockingRequest), "s", tree.Clobber, func(err error) { done(0, err) }, func() {})
	}))
	_, checkedIn := servicetest.Get(t, s, "/session/s")
	for range cap(outcomes) {
		testutil.Must(t, <-outcomes)
	}
	got := fmt.Sprint(countValues(t, servicetest.Latest(t, s), testTable))
	if got != "map[first:4000 second:4990 third:10]" || checkedIn >= flagged {
		t.Errorf("the table has %s; the check-in has revision %d, and the file %d", got, checkedIn, flagged)
	}
}

func TestQueuedLargeCommitsDoNotEachWaitForAQuorum(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 2, func(cfg *service.Config) {
		cfg.Node.QuorumWait = time.Second
	})
	w := servicetest.Writer(c.Nodes[0])
	c.Stop(1)
	const count = 1000
	commit := putRows(5000, "v")
	var unavailable atomic.Int32
	for range count {
		w.Commit(commit, func(err error) {
			if errors.Is(err, kverr.ErrUnavailable) {
				unavailable.Add(1)
			}
		})
	}
	testutil.Eventually(t, "all have failed", func() bool { return unavailable.Load() == count })
}

func TestLocksDoNotOvertakeALargeCommit(t *testing.T) {
	const count = 9000
	s := servicetest.Start(t)
	w := servicetest.Writer(s)
	locks := w.NewLocks("ks")
	_, granted := acquire(s, locks, "table")
	testutil.Must(t, <-granted)
	queued, next := acquire(s, servicetest.Writer(s).NewLocks("ks"), "table")
	<-queued

	outcomes := make(chan error, 3)
	report := func(_ store.Revision, err error) { outcomes <- err }
	w.Commit(putRows(count, "v"), func(err error) { outcomes <- err })
	w.Write([]tree.Op{servicetest.SetOp("/taken", "first")}, report)
	w.LockFile(new(service.BlockingRequest), servicetest.SetOp("/taken", "lock"), func(_ *service.FileLock, err error) {
		if err == nil {
			t.Error("the lock was granted before the write that was sent first")
		}
	})
	cancelled := new(service.BlockingRequest)
	w.LockFile(cancelled, servicetest.SetOp("/cancelled", "lock"), func(*service.FileLock, error) {})
	cancelled.End()
	locks.Release()
	w.Noop(report)

	testutil.Must(t, <-next)
	if seen := countValues(t, servicetest.Latest(t, s), testTable)["v"]; seen != count {
		t.Errorf("the next holder of the table lock sees %d cells", seen)
	}
	for range cap(outcomes) {
		testutil.Must(t, <-outcomes)
	}
	testutil.Eventually(t, "the cancelled lock to be free", func() bool {
		_, rev := servicetest.Get(t, s, "/cancelled")
		return rev == tree.Missing
	})
}
