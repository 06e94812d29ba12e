package session

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"kvd/internal/codec"
	"kvd/internal/kverr"
)

// play runs steps such as "1Xa" (transaction 1 wants a exclusively), "2Sa" and
// "1-" (release), and returns how the requests ended, in order.
func play(steps string) string {
	var locks TxnLocks
	var fx Effects
	words := strings.Fields(steps)
	for i, step := range words {
		id := Ticket{ID: uint64(step[0])}
		if step[1] == '-' {
			locks.Release(&fx, id)
			continue
		}
		first := !slices.ContainsFunc(words[:i], func(earlier string) bool { return earlier[0] == step[0] })
		locks.Acquire(&fx, Request{Txn: id, ID: uint64(i), Began: int64(step[0]), First: first, Name: step[2:], Exclusive: step[1] == 'X'})
	}
	var ends []string
	for _, o := range fx.Outcomes {
		ends = append(ends, words[o.ID]+map[error]string{kverr.ErrDeadlock: "!", kverr.ErrLocksLost: "?"}[o.Err])
	}
	return strings.Join(ends, " ")
}

func TestTxnLockRules(t *testing.T) {
	for name, c := range map[string][2]string{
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
	} {
		if got := play(c[0]); got != c[1] {
			t.Errorf("%s: %s gives %q, want %q", name, c[0], got, c[1])
		}
	}
}

// Whatever is asked, no two grants conflict, and everything ends if every
// transaction that does not wait finishes: no deadlock goes unnoticed.
func TestTxnLocksAreSafeAndLive(t *testing.T) {
	for seed := range uint64(1000) {
		rng := rand.New(rand.NewPCG(seed, 2))
		var locks TxnLocks
		waiting, held := map[uint64]Request{}, map[Ticket][]Request{}
		checkOutcomes := func(fx *Effects) {
			for _, o := range fx.Outcomes {
				r := waiting[o.ID]
				delete(waiting, o.ID)
				if o.Err == nil && locks.Has(r.Txn) {
					held[r.Txn] = append(held[r.Txn], r)
				} else if o.Err != nil && !errors.Is(o.Err, kverr.ErrDeadlock) {
					t.Fatalf("seed %d: %+v failed with %v", seed, r, o.Err)
				}
			}
			maps.DeleteFunc(held, func(id Ticket, _ []Request) bool { return !locks.Has(id) })
			all := slices.Concat(slices.Collect(maps.Values(held))...)
			for _, a := range all {
				for _, b := range all {
					if a.Txn != b.Txn && a.Name == b.Name && a.Exclusive {
						t.Fatalf("seed %d: both %+v and %+v hold", seed, a, b)
					}
				}
			}
		}
		for step := uint64(0); step < 60 || len(locks.txns) > 0; step++ {
			var fx Effects
			var idle []Ticket
			for id := range uint64(6) {
				if txn := locks.findTxn(Ticket{ID: id}); txn != nil && !txn.isWaiting() {
					idle = append(idle, txn.Ticket)
				}
			}
			switch id := rng.Uint64N(6); {
			case len(idle) == 0 && len(locks.txns) > 0:
				t.Fatalf("seed %d: all transactions wait: %v", seed, waiting)
			case step < 60 && (len(idle) == 0 || rng.IntN(5) > 0):
				waiting[step] = Request{Txn: Ticket{ID: id}, ID: step, Began: int64(id), First: true, Name: fmt.Sprint(rng.IntN(3)), Exclusive: rng.IntN(3) == 0}
				locks.Acquire(&fx, waiting[step])
			default:
				locks.Release(&fx, idle[rng.IntN(len(idle))])
			}
			checkOutcomes(&fx)
			saved := codec.NewReader(locks.AppendState(nil))
			locks.ReadState(&saved)
		}
		if len(waiting)+locks.countLocks() > 0 {
			t.Fatalf("seed %d: %d requests and %d locks are left", seed, len(waiting), locks.countLocks())
		}
	}
}
