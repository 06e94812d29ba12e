package wire

// The server has three pools of bytes: input (frames being read and running
// requests), output (replies being sent) and held (whatever stays for as long as
// a client likes). Each connection has an account with each, whose first few KiB
// are free, so small requests never depend on other clients.
//
// The pools are separate because input is freed by answering, which needs
// output, and output is freed by the client alone: waits cannot form a cycle.
// Within a pool, half-read frames could still all wait for each other, so one
// account at a time may overdraw until its frame is done. While anyone waits,
// clients that have borrowed and stalled are closed. Nobody waits for held
// bytes; they are refused.

import (
	"container/list"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// allowance is the free part of an account, and the unit in which it borrows.
const allowance = 32 << 10

type pool struct {
	limit int

	mu        sync.Mutex
	used      int
	overdrawn *account
	waiters   list.List // of *account, oldest first
}

func (p *pool) inUse() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used
}

func (p *pool) lend(a *account, n int, mayOverdraw bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.used+n > p.limit && p.overdrawn != a {
		// Only the oldest waiter overdraws, so smaller ones cannot starve it.
		oldest := p.waiters.Front()
		if !mayOverdraw || p.overdrawn != nil || p.used > p.limit || oldest != nil && oldest.Value != a {
			return false
		}
		p.overdrawn = a
		a.overdrawn.Store(true)
	}
	p.used += n
	return true
}

// change runs f under the lock, then lets waiters try again: the oldest, so that
// none starves, and the newest, so that a crowd of stalled clients ahead of it,
// each taking StallTime to find out, does not keep a live one waiting.
func (p *pool) change(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
	if oldest := p.waiters.Front(); oldest != nil {
		signal(oldest.Value.(*account).wake)
		signal(p.waiters.Back().Value.(*account).wake)
	}
}

type account struct {
	pool      *pool
	wake      chan struct{}
	overdrawn atomic.Bool

	mu       sync.Mutex // taken before the pool's
	used     int
	borrowed int
	closed   bool
}

func (a *account) init(p *pool) { a.pool, a.wake = p, make(chan struct{}, 1) }

// debt is what an account must have borrowed in order to use so many bytes.
func debt(used int) int { return max(used-1, 0) / allowance * allowance }

func (a *account) tryTake(n int, mayOverdraw bool) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if more := debt(a.used+n) - a.borrowed; more > 0 {
		if a.closed || !a.pool.lend(a, more, mayOverdraw) {
			return false
		}
		a.borrowed += more
	}
	a.used += n
	return true
}

// force takes n bytes that are already in use, whether or not they fit.
func (a *account) force(n int) { a.adjust(n) }

func (a *account) give(n int) {
	a.adjust(-n)
	signal(a.wake)
}

func (a *account) adjust(n int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.closed {
		a.setUsed(a.used + n)
	}
}

func (a *account) setUsed(used int) {
	a.used = used
	if more := debt(used) - a.borrowed; more != 0 {
		a.borrowed += more
		a.pool.change(func() { a.pool.used += more })
	}
}

func (a *account) endOverdraft() {
	if a.overdrawn.Load() && a.overdrawn.Swap(false) {
		a.pool.change(func() { a.pool.overdrawn = nil })
	}
}

func (a *account) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
	a.setUsed(0)
	a.endOverdraft()
}

func (a *account) owed() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.borrowed
}

// awaitRoom takes n bytes from one of the connection's accounts, however long it takes.
func (c *Conn) awaitRoom(a *account, n int) error {
	var place *list.Element
	a.pool.change(func() { place = a.pool.waiters.PushBack(a) })
	defer a.pool.change(func() { a.pool.waiters.Remove(place) })
	tick := time.NewTicker(c.Limits().StallTime / 4)
	defer tick.Stop()
	for !a.tryTake(n, true) {
		select {
		case <-a.wake:
		case <-tick.C:
			c.server.evictStalled()
		case <-c.ctx.Done():
			return net.ErrClosed
		}
	}
	return nil
}

func (p *pool) contended() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.waiters.Len() > 0
}
