package wire

// This file bounds the memory that clients can make the server use.
//
// The server has three pools of bytes: input (frames being read and running
// requests), output (replies being sent) and held (whatever stays for as long as
// a client likes, such as watches and open transactions). Each connection has an
// account with each pool. The first 32 KiB of an account are free, so small
// requests never depend on other clients. The rest is borrowed from the pool.
//
// A connection that finds no room for input or output waits for it. One that finds
// no room for held bytes is refused, since those may never come back. The pools are
// separate so that waits between them cannot form a cycle: input is freed by
// answering, which needs output, and output is freed by the client alone.
//
// Within one pool a deadlock is still possible. Frames are charged piece by piece,
// so half-read frames can fill the pool and then all wait for each other, and a
// single frame or reply can be larger than the whole pool. The overdraft prevents
// this: one account at a time may borrow past the limit, as much as it needs, until
// its frame is read or its reply is sent. The bytes stay borrowed for a while longer, a
// frame's until its request is answered, so the next overdraft may start only when the
// pool is back within its limit. Overdrafts therefore exceed the limit by at most one frame
// or reply. If any accounts are waiting, only the oldest may start an overdraft, so
// a stream of small requests cannot starve a large one.
//
// A client can still borrow and then stall. While anyone waits, evict.go closes such
// clients.

import (
	"container/list"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// allowance is the free part of an account, and the unit in which it borrows.
const allowance = 32 << 10

// pool is one of the server's three budgets.
type pool struct {
	limit int

	mu        sync.Mutex
	used      int
	overdrawn *account  // the one account that may pass the limit, or nil
	waiters   list.List // of *account, oldest first
}

func (p *pool) inUse() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used
}

// lend reports whether a may borrow n more bytes, and if so counts them as used.
func (p *pool) lend(a *account, n int, mayOverdraw bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.used+n > p.limit && p.overdrawn != a {
		if !mayOverdraw || !p.canStartOverdraft(a) {
			return false
		}
		p.overdrawn = a
		a.overdrawn.Store(true)
	}
	p.used += n
	return true
}

// canStartOverdraft applies the rule at the top of this file. The caller holds p.mu.
func (p *pool) canStartOverdraft(a *account) bool {
	if p.overdrawn != nil || p.used > p.limit {
		return false
	}
	oldest := p.waiters.Front()
	return oldest == nil || oldest.Value == a
}

// change runs f under the lock, and then wakes two waiters to try again. It wakes
// the oldest so that none starves. It also wakes the newest, because the waiters
// ahead of that one may all be stalled clients, and each of them would take
// StallTime to be found out. A waiter that leaves calls change too, and so wakes
// the next.
func (p *pool) change(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
	if oldest := p.waiters.Front(); oldest != nil {
		signal(oldest.Value.(*account).wake)
		signal(p.waiters.Back().Value.(*account).wake)
	}
}

// contended reports whether any account is waiting for room.
func (p *pool) contended() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.waiters.Len() > 0
}

// account is one connection's share of a pool.
type account struct {
	pool      *pool
	wake      chan struct{} // signalled when there may be room
	overdrawn atomic.Bool   // mirrors pool.overdrawn, so that endOverdraft rarely locks

	mu       sync.Mutex // taken before the pool's
	used     int
	borrowed int // from the pool; always debt(used)
	closed   bool
}

func (a *account) init(p *pool) {
	a.pool = p
	a.wake = make(chan struct{}, 1)
}

// debt is what an account must have borrowed in order to use so many bytes.
func debt(used int) int { return max(used-1, 0) / allowance * allowance }

// tryTake takes n bytes if there is room for them. It never waits.
func (a *account) tryTake(n int, mayOverdraw bool) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if more := debt(a.used+n) - a.borrowed; more > 0 {
		if a.closed {
			return false
		}
		lent := a.pool.lend(a, more, mayOverdraw)
		if !lent {
			return false
		}
		a.borrowed += more
	}
	a.used += n
	return true
}

// force takes n bytes that are already in use, whether or not they fit.
func (a *account) force(n int) { a.adjust(n) }

// give returns n bytes. That may make room within the allowance, which the pool
// does not see, so it also wakes the account's own waiter.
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

// setUsed borrows or repays the difference, whatever the limit. The caller holds a.mu.
func (a *account) setUsed(used int) {
	a.used = used
	if more := debt(used) - a.borrowed; more != 0 {
		a.borrowed += more
		a.pool.change(func() { a.pool.used += more })
	}
}

// endOverdraft gives up the right to pass the limit. It repays nothing.
func (a *account) endOverdraft() {
	if !a.overdrawn.Load() {
		return // the usual case, in which a load is cheaper than the swap
	}
	wasOverdrawn := a.overdrawn.Swap(false)
	if wasOverdrawn {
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
	for {
		taken := a.tryTake(n, true)
		if taken {
			return nil
		}
		select {
		case <-a.wake:
		case <-tick.C:
			c.server.evictStalled()
		case <-c.ctx.Done():
			return net.ErrClosed
		}
	}
}
