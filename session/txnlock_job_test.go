package session

import (
	"slices"
	"strings"
	"testing"

	"kvd/internal/kverr"
	"kvd/store"
)

// Transaction 5 queues behind the second claim of 2, and 2 waits for nobody while a
// job has yet to admit it. That hides the deadlock of 5, 3 and the holder 1.
func TestADeadlockBehindSharedGrantsInStepsIsBroken(t *testing.T) {
	cases := map[string]struct{ second, ending string }{
		"it ends before its turn":      {second: "2", ending: "02"},
		"it is the victim at its turn": {second: "9", ending: "0"},
	}
	for name, c := range cases {
		inBatch(t, func(b *store.Batch) {
			var locks TxnLocks
			var fx Effects
			steps := strings.ReplaceAll("0Xa 1Sa 2Sa 3Xa 2Xa 5Xb 5Sa 1Xb", "2", c.second)
			for i, step := range strings.Fields(steps) {
				locks.Acquire(b, &fx, Request{
					Txn: Ticket{ID: uint64(step[0])}, ID: uint64(i), Began: int64(step[0]),
					First: true, Name: step[2:], Exclusive: step[1] == 'X',
				})
			}
			for _, id := range c.ending {
				b.Budget = budgetOf(1)
				locks.Release(b, &fx, Ticket{ID: uint64(id)})
			}
			for b.HasJobs() {
				b.Budget = store.NewBudget()
				job, progress, _ := b.NextJob()
				locks.Resume(b, &fx, job, progress)
			}
			fiveOnA := Outcome{Ticket: Ticket{ID: 6}, Err: kverr.ErrDeadlock}
			if !slices.Contains(fx.Outcomes, fiveOnA) {
				t.Errorf("%s: 5 was not aborted: %v", name, fx.Outcomes)
			}
		})
	}
}

func TestOneEntryGrantsASharedLockToFewOfItsWaiters(t *testing.T) {
	inBatch(t, func(b *store.Batch) {
		var locks TxnLocks
		for id := range uint64(1000) {
			request := Request{Txn: Ticket{ID: id}, ID: id, First: true, Name: "a", Exclusive: id == 0}
			locks.Acquire(b, &Effects{}, request)
		}
		var fx Effects
		b.Budget = store.NewBudget()
		locks.Release(b, &fx, Ticket{ID: 0})
		if granted := len(fx.Outcomes); granted != 128 || !b.HasJobs() {
			t.Errorf("%d grants, and a job for the rest: %v", granted, b.HasJobs())
		}
	})
}
