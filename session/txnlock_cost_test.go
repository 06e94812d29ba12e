package session

import (
	"fmt"
	"testing"
)

// crowd drives a table with transactions that are numbered by age.
type crowd struct {
	TxnLocks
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
		c.Acquire(&c.fx, r)
	}
}

func (c *crowd) release(first, end int) {
	for i := first; i < end; i++ {
		c.Release(&c.fx, Ticket{ID: uint64(i)})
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
	for name, gather := range crowds {
		visitsPerRequest := func(n int) float64 {
			var c crowd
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
			t.Errorf("%s: %.1f visits a request among 100, and %.1f among 1,000", name, small, large)
		}
	}
}

func BenchmarkLockCrowds(b *testing.B) {
	for name, gather := range crowds {
		for _, n := range []int{10_000, 100_000} {
			b.Run(fmt.Sprint(name, "/", n), func(b *testing.B) {
				for b.Loop() {
					var c crowd
					gather(&c, n)
					c.release(0, 3*n)
				}
			})
		}
	}
}

func BenchmarkSavingLocks(b *testing.B) {
	var c crowd
	c.ask(0, 100_000, "", exclusively)
	for b.Loop() {
		c.AppendState(nil)
	}
}
