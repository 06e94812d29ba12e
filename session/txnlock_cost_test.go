package session

import (
	"fmt"
	"testing"

	"kvd/store"
)

// crowd drives a table with transactions that are numbered by age.
type crowd struct {
	TxnLocks
	batch    *store.Batch
	fx       Effects
	requests uint64
}

const exclusively, shared = true, false

// ask has each transaction from first up to end ask for a lock. Without a name,
// each asks for one of its own.
func (c *crowd) ask(first, end int, name string, exclusive bool) {
	for i := first; i < end; i++ {
		c.requests++
		r := Request{Txn: Ticket{ID: uint64(i)}, ID: c.requests, Began: int64(i), First: true}
		r.Name = name
		r.Exclusive = exclusive
		if name == "" {
			r.Name = fmt.Sprint("own", i)
		}
		c.Acquire(c.batch, &c.fx, r)
	}
}

func (c *crowd) release(first, end int) {
	for i := first; i < end; i++ {
		c.Release(c.batch, &c.fx, Ticket{ID: uint64(i)})
	}
}

// crowds are the ways in which about n transactions or locks meet. In each,
// transactions 0 to 3n are released at the end.
var crowds = map[string]func(c *crowd, n int){
	"exclusive waiters with locks of their own": func(c *crowd, n int) {
		c.ask(0, n, "", exclusively)
		c.ask(0, n, "hot", exclusively)
	},
	"shared waiters": func(c *crowd, n int) {
		c.ask(0, n, "", exclusively)
		c.ask(0, 1, "hot", exclusively)
		c.ask(1, n, "hot", shared)
	},
	"waiters that leave from the middle": func(c *crowd, n int) {
		c.ask(0, n, "hot", exclusively)
		c.release(n/2, n)
	},
	"waiters that share a lock with a long queue": func(c *crowd, n int) {
		c.ask(0, n, "schema", shared)
		c.ask(n, 2*n, "schema", exclusively)
		c.ask(0, n, "hot", exclusively)
	},
	"a queue for a lock whose many holders wait": func(c *crowd, n int) {
		c.ask(0, n, "schema", shared)
		c.ask(0, n, "hot", exclusively)
		c.ask(n, 2*n, "schema", exclusively)
	},
	"an upgrade between many holders and a long queue": func(c *crowd, n int) {
		c.ask(0, n, "hot", shared)
		c.ask(n-1, 2*n, "hot", exclusively)
	},
	"holders that all upgrade before a long queue": func(c *crowd, n int) {
		c.ask(0, n, "hot", shared)
		c.ask(n, 2*n, "hot", exclusively)
		c.ask(0, n, "hot", exclusively)
	},
	"a holder that deadlocks with each waiter": func(c *crowd, n int) {
		c.ask(0, n, "", exclusively)
		c.ask(0, n, "hot", exclusively)
		for i := n - 1; i > 0; i-- {
			c.ask(0, 1, fmt.Sprint("own", i), exclusively)
		}
	},
	"one transaction that waits for lock after lock": func(c *crowd, n int) {
		c.ask(1, n, "", exclusively)
		for i := 1; i < n; i++ {
			c.ask(0, 1, fmt.Sprint("own", i), exclusively)
			c.release(i, i+1)
		}
	},
	"one transaction that waits for many locks at once": func(c *crowd, n int) {
		c.ask(0, n, "", exclusively)
		for i := range n {
			c.ask(n, n+1, fmt.Sprint("own", i), exclusively)
		}
	},
	"one transaction that repeats its upgrade": func(c *crowd, n int) {
		c.ask(0, 2, "hot", shared)
		for range n {
			c.ask(1, 2, "hot", exclusively)
		}
	},
}

func TestALockRequestCostsTheSameInAnyCrowd(t *testing.T) {
	inBatch(t, func(b *store.Batch) {
		for name, gather := range crowds {
			visitsPerRequest := func(n int) float64 {
				c := crowd{batch: b}
				gather(&c, n)
				c.release(0, 3*n)
				if len(c.fx.Outcomes) != int(c.requests) || c.countLocks() > 0 {
					t.Fatalf("%s: %d of %d requests ended", name, len(c.fx.Outcomes), c.requests)
				}
				return float64(c.visits) / float64(c.requests)
			}
			small := visitsPerRequest(100)
			large := visitsPerRequest(1000)
			if large > 1.5*small {
				t.Errorf("%s: visits a request grow from %.1f to %.1f", name, small, large)
			}
		}
	})
}

// longTurns each prepare a command that frees or grants n locks, and return it.
var longTurns = map[string]func(c *crowd, n int) (command func()){
	"releasing many locks": func(c *crowd, n int) func() {
		for i := range n {
			c.ask(0, 1, fmt.Sprint(i), exclusively)
		}
		return func() { c.release(0, 1) }
	},
	"evicting many transactions": func(c *crowd, n int) func() {
		c.ask(0, n, "", exclusively)
		return func() { c.Evict(c.batch, &c.fx, "") }
	},
	"granting a shared lock to many": func(c *crowd, n int) func() {
		c.ask(0, 1, "hot", exclusively)
		c.ask(1, n, "hot", shared)
		return func() { c.release(0, 1) }
	},
}

func TestLongWorkOnLocksGoesInSteps(t *testing.T) {
	const n, units = 1000, 100
	for name, prepare := range longTurns {
		inBatch(t, func(b *store.Batch) {
			c := crowd{batch: b}
			turn := prepare(&c, n)
			left := func() int { return c.countLocks() + int(c.requests) - len(c.fx.Outcomes) }
			for more := true; more; {
				before := left()
				b.Budget = budgetOf(units)
				turn()
				if done := before - left(); done > units+1 {
					t.Fatalf("%s: one turn dealt with %d", name, done)
				}
				job, progress, found := b.NextJob()
				turn = func() { c.Resume(b, &c.fx, job, progress) }
				more = found
			}
			if left() > 1 {
				t.Errorf("%s: %d locks or requests are left", name, left())
			}
		})
	}
}

func BenchmarkLockCrowds(b *testing.B) {
	for name, gather := range crowds {
		for _, n := range []int{10_000, 100_000} {
			b.Run(fmt.Sprint(name, "/", n), func(b *testing.B) {
				inBatch(b, func(batch *store.Batch) {
					for b.Loop() {
						c := crowd{batch: batch}
						gather(&c, n)
						c.release(0, 3*n)
					}
				})
			})
		}
	}
}

func BenchmarkSavingLocks(b *testing.B) {
	inBatch(b, func(batch *store.Batch) {
		c := crowd{batch: batch}
		c.ask(0, 100_000, "", exclusively)
		for b.Loop() {
			c.AppendState(nil)
		}
	})
}
