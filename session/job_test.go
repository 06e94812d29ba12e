package session

import (
	"errors"
	"fmt"
	"math"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/store"
	"kvd/store/storetest"
	"kvd/store/tree"
)

// many is more than the budget of one entry pays for.
const many = 2500

// repliesOfAnEntry is how many waits that budget can end.
const repliesOfAnEntry = 512

// entry runs do with the budget of one entry.
func (w *world) entry(do func(*store.Batch)) {
	storetest.Update(w.t, w.store, func(b *store.Batch) {
		b.Budget = store.NewBudget()
		do(b)
	})
}

func (w *world) mustWrite(b *store.Batch, fx *Effects, ops ...tree.Op) {
	w.t.Helper()
	_, err := w.writer.Write(b, fx, ops, math.MaxInt64)
	testutil.Must(w.t, err)
}

// finishJobs returns how many steps that took.
func (w *world) finishJobs(fx *Effects) (steps int) {
	for found := true; found; {
		w.entry(func(b *store.Batch) {
			job, progress, ok := b.NextJob()
			if ok {
				w.writer.Resume(b, fx, job, progress)
				steps++
			}
			found = ok
		})
	}
	return steps
}

// queue has a file at /l, and tickets 1 to many of origin waiting for it.
func (w *world) queue(origin, session string) {
	var fx Effects
	w.entry(func(b *store.Batch) {
		w.mustWrite(b, &fx, set("/l", "", ""))
		for id := range uint64(many) {
			w.writer.Lock(b, &fx, Ticket{origin, id + 1}, set("/l", "", session), math.MaxInt64)
		}
	})
}

// expectOutcomes checks that many waiters failed with want, and that the lock went to winner.
func expectOutcomes(t *testing.T, fx *Effects, want error, winner Ticket) {
	t.Helper()
	failed := map[Ticket]bool{}
	var granted []Ticket
	for _, o := range fx.Outcomes {
		if o.Err == nil {
			granted = append(granted, o.Ticket)
		} else if errors.Is(o.Err, want) {
			failed[o.Ticket] = true
		}
	}
	if len(fx.Outcomes) != many+1 || len(failed) != many || len(granted) != 1 || granted[0] != winner {
		t.Errorf("of %d outcomes, %d are %v and %v got the lock", len(fx.Outcomes), len(failed), want, granted)
	}
}

func TestLargeSessionEndsInStepsAndSparesItsSuccessorsFiles(t *testing.T) {
	w := newWorld(t, "s")
	var fx Effects
	w.entry(func(b *store.Batch) {
		for i := range many {
			w.mustWrite(b, &fx, set(fmt.Sprintf("/f/%04d", i), "", "s"))
		}
	})
	fx = Effects{}
	w.entry(func(b *store.Batch) { w.mustWrite(b, &fx, del(Dir+"/s")) })
	if len(fx.Events) >= many || fx.Events[0].Path != Dir+"/s" {
		t.Fatalf("one entry made %d deletions, starting with %s", len(fx.Events), fx.Events[0].Path)
	}
	w.entry(func(b *store.Batch) {
		w.mustWrite(b, &Effects{}, set(Dir+"/s", "", ""), set("/f/2499", "again", "s"), set("/g", "new", "s"))
	})
	if steps := w.finishJobs(&fx); steps != 1 || len(fx.Events) != many {
		t.Fatalf("%d deletions after %d steps, want the session and all files but one", len(fx.Events), steps)
	}
	w.write("-/session/s -/f/2499 -/g", del(Dir+"/s"))
}

func TestLockPassesManyDeadWaitersInStepsAndIsNotOvertaken(t *testing.T) {
	w := newWorld(t, "s")
	w.queue("a", "s")
	w.lock("", "b", 1, "")
	var fx Effects
	w.entry(func(b *store.Batch) { w.mustWrite(b, &fx, del(Dir+"/s"), del("/l")) })
	if len(fx.Outcomes) > repliesOfAnEntry {
		t.Fatalf("one entry ended %d waits", len(fx.Outcomes))
	}
	w.lock("", "b", 2, "")
	w.finishJobs(&fx)
	expectOutcomes(t, &fx, kverr.ErrNoSession, Ticket{"b", 1})
	w.write("-/l +/l b2:<nil>", del("/l"))
}

func TestEvictedWaitersGetNoLockWhileTheirJobRuns(t *testing.T) {
	w := newWorld(t)
	w.queue("a", "")
	var fx Effects
	w.entry(func(b *store.Batch) { w.writer.Evict(b, &fx, "a") })
	if len(fx.Outcomes) > repliesOfAnEntry {
		t.Fatalf("one entry ended %d waits", len(fx.Outcomes))
	}
	w.lock("", "a", many+1, "") // the node is back
	w.entry(func(b *store.Batch) { w.mustWrite(b, &fx, del("/l")) })
	w.finishJobs(&fx)
	expectOutcomes(t, &fx, kverr.ErrUnavailable, Ticket{"a", many + 1})
}

func TestEachOfManyExpiredSessionsGoesInOneStepWithItsFiles(t *testing.T) {
	const sessions, files = 12, 300
	w := newWorld(t)
	var strikes []Strike
	w.entry(func(b *store.Batch) {
		for i := range sessions {
			name := fmt.Sprint("s", i)
			w.mustWrite(b, &Effects{}, set(Dir+"/"+name, "", ""))
			strikes = append(strikes, Strike{Name: name, Cas: b.Rev(), Count: FatalStrikes})
			for j := range files {
				w.mustWrite(b, &Effects{}, set(fmt.Sprintf("/f/%d/%d", i, j), "", name))
			}
		}
	})
	var fx Effects
	w.entry(func(b *store.Batch) {
		for _, s := range strikes {
			w.writer.Strike(b, &fx, s)
		}
	})
	if len(fx.Events) != 4*(files+1) {
		t.Fatalf("one entry made %d deletions, want those of four whole sessions", len(fx.Events))
	}
	w.entry(func(b *store.Batch) { w.mustWrite(b, &Effects{}, set(Dir+"/s9", "renewed", "")) })
	w.finishJobs(&fx)
	if len(fx.Events) != (sessions-1)*(files+1) {
		t.Errorf("%d deletions in all, want every session but the renewed one", len(fx.Events))
	}
}

// The reply to a command waits for its jobs, so a job without work would only delay it.
func TestHandOverLeavesNoJobWhenOthersHaveUsedTheBudgetUp(t *testing.T) {
	w := newWorld(t)
	w.queue("a", "")
	var fx Effects
	w.entry(func(b *store.Batch) {
		for i := range many {
			b.Budget.Refill()
			w.mustWrite(b, &fx, del("/l"))
			if b.HasJobs() {
				t.Errorf("hand-over %d left a job", i)
				return
			}
		}
	})
	if len(fx.Outcomes) != many {
		t.Errorf("%d of %d waiters got the lock", len(fx.Outcomes), many)
	}
}
