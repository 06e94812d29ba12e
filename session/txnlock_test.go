package session

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/storetest"
)

// inBatch runs test in one batch of a new store. The batch's budget has no limit.
func inBatch(t testing.TB, test func(b *store.Batch)) {
	storetest.Update(t, storetest.Open(t), test)
}

// play runs steps such as "1Xa" (transaction 1 wants a exclusively), "2Sa" and
// "1-" (release), and returns how the requests ended, in order.
func play(b *store.Batch, steps string) string {
	var locks TxnLocks
	var fx Effects
	words := strings.Fields(steps)
	for i, step := range words {
		id := Ticket{ID: uint64(step[0])}
		if step[1] == '-' {
			locks.Release(b, &fx, id)
			continue
		}
		first := !slices.ContainsFunc(words[:i], func(earlier string) bool { return earlier[0] == step[0] })
		locks.Acquire(b, &fx, Request{Txn: id, ID: uint64(i), Began: int64(step[0]), First: first, Name: step[2:], Exclusive: step[1] == 'X'})
	}
	var ends []string
	for _, o := range fx.Outcomes {
		ends = append(ends, words[o.ID]+map[error]string{kverr.ErrDeadlock: "!", kverr.ErrLocksLost: "?"}[o.Err])
	}
	return strings.Join(ends, " ")
}

func TestTxnLockRules(t *testing.T) {
	rules := map[string][2]string{
		"first come":                   {"1Xa 2Xa 3Xa 1-", "1Xa 2Xa"},
		"shared waits for the queue":   {"1Sa 2Xa 3Sa", "1Sa"},
		"shared enter together":        {"1Xa 2Sa 3Sa 4Xa 5Sa 1-", "1Xa 2Sa 3Sa"},
		"re-entry passes the queue":    {"1Xa 2Xa 1Sa 1Xa", "1Xa 1Sa 1Xa"},
		"upgrade passes the queue":     {"1Sa 2Sa 3Xa 1Xa 2-", "1Sa 2Sa 1Xa"},
		"pipelined upgrade":            {"1Xa 2Sa 3Xa 2Xa 1-", "1Xa 2Sa 2Xa"},
		"two upgraders":                {"1Sa 2Sa 2Xa 1Xa", "1Sa 2Sa 2Xa! 1Xa"},
		"the younger loses":            {"2Xa 1Xb 2Xb 1Xa", "2Xa 1Xb 2Xb! 1Xa"},
		"a bystander is spared":        {"1Xa 2Xb 9Xa 2Xa 1Xb", "1Xa 2Xb 2Xa! 1Xb"},
		"cycle through a queued claim": {"1Sa 2Xb 3Xa 2Sa 1Xb", "1Sa 2Xb 3Xa! 2Sa"},
		"release fails its waits":      {"1Xa 2Xa 2- 2Xb", "1Xa 2Xa? 2Xb?"},
	}
	inBatch(t, func(b *store.Batch) {
		for name, c := range rules {
			if got := play(b, c[0]); got != c[1] {
				t.Errorf("%s: %s gives %q, want %q", name, c[0], got, c[1])
			}
		}
	})
}

// budgetOf returns a budget with so many units left.
func budgetOf(units int) store.Budget {
	budget := store.NewBudget()
	for ahead := budget; ahead.Take(0); units-- {
		if units <= 0 {
			budget.Take(0)
		}
	}
	return budget
}

// Whatever is asked, and however small the budget, no two grants conflict. Everything
// ends if every transaction that does not wait finishes: no deadlock goes unnoticed.
// A node that restarts after each command comes to the same outcomes.
func TestTxnLocksAreSafeAndLive(t *testing.T) {
	budgets := []store.Budget{{}, budgetOf(0), budgetOf(1), budgetOf(2), budgetOf(3)}
	inBatch(t, func(b *store.Batch) {
		for seed := range uint64(200) {
			steady := runRandomTxns(t, b, seed, budgets, false)
			restarted := runRandomTxns(t, b, seed, budgets, true)
			if !slices.Equal(steady, restarted) {
				t.Fatalf("seed %d: restarts change the outcomes", seed)
			}
		}
		kinds := map[byte]bool{}
		for _, job := range b.EndedJobs {
			kinds[job[0]] = true
		}
		if len(kinds) != 3 {
			t.Errorf("the jobs had only the kinds %v", kinds)
		}
	})
}

func runRandomTxns(
	t *testing.T, b *store.Batch, seed uint64, budgets []store.Budget, restart bool,
) (outcomes []Outcome) {
	const txns = 6
	rng := rand.New(rand.NewPCG(seed, 2))
	var locks TxnLocks
	waiting, held := map[uint64]Request{}, map[Ticket][]Request{}
	var jobs []store.Job
	for step := uint64(0); step < 60 || len(locks.txns)+len(jobs) > 0; step++ {
		var fx Effects
		var idle []Ticket
		for id := range uint64(txns) {
			if id := (Ticket{ID: id}); locks.Has(&b.View, id) && !locks.findTxn(id).isWaiting() {
				idle = append(idle, id)
			}
		}
		b.Budget = budgets[rng.IntN(len(budgets))]
		b.OpenJobs = jobs
		switch id := rng.Uint64N(txns); {
		case len(jobs) > 0 && (len(idle) == 0 || rng.IntN(4) == 0):
			job := jobs[rng.IntN(len(jobs))]
			progress, _ := b.JobProgress(job)
			locks.Resume(b, &fx, job, slices.Clone(progress))
		case len(idle) == 0 && len(locks.txns) > 0:
			t.Fatalf("seed %d: all transactions wait: %v", seed, waiting)
		case rng.IntN(50) == 0:
			locks.Evict(b, &fx, "")
		case step < 60 && (len(idle) == 0 || rng.IntN(5) > 0):
			waiting[step] = Request{
				Txn: Ticket{ID: id}, ID: step, Began: int64(id), First: true,
				Name: fmt.Sprint(rng.IntN(3)), Exclusive: rng.IntN(3) == 0,
			}
			locks.Acquire(b, &fx, waiting[step])
		case len(idle) > 0:
			locks.Release(b, &fx, idle[rng.IntN(len(idle))])
		}
		jobs = slices.DeleteFunc(b.OpenJobs, func(job store.Job) bool {
			_, unfinished := b.JobProgress(job)
			return !unfinished
		})

		outcomes = append(outcomes, fx.Outcomes...)
		for _, o := range fx.Outcomes {
			r := waiting[o.ID]
			delete(waiting, o.ID)
			if o.Err == nil {
				held[r.Txn] = append(held[r.Txn], r)
			}
		}
		maps.DeleteFunc(held, func(id Ticket, _ []Request) bool { return !locks.Has(&b.View, id) })
		all := slices.Concat(slices.Collect(maps.Values(held))...)
		for _, one := range all {
			for _, other := range all {
				if one.Txn != other.Txn && one.Name == other.Name && one.Exclusive {
					t.Fatalf("seed %d: both %+v and %+v hold", seed, one, other)
				}
			}
		}
		if restart {
			saved := codec.NewReader(locks.AppendState(nil))
			locks.ReadState(&saved)
		}
	}
	if len(waiting)+locks.countLocks() > 0 {
		t.Fatalf("seed %d: %d requests and %d locks left", seed, len(waiting), locks.countLocks())
	}
	return outcomes
}
