package session

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/store"
)

var lockSeeds = flag.Uint64("lock-seeds", 150, "random histories to compare with the lock model")

// model is the lock table of cluster version 1 in its plainest form. Every release
// must give the same outcomes in the same order, and save the same bytes.
type model struct {
	txns     map[Ticket]*modelTxn
	locks    map[lockName]*modelLock
	outcomes []Outcome
}

type modelTxn struct {
	Ticket
	began int64
	locks []*modelLock
}

type modelLock struct {
	lockName
	holders   []*modelTxn
	exclusive bool
	queue     []modelClaim
}

type modelClaim struct {
	txn       *modelTxn
	id        uint64
	exclusive bool
}

func (m *model) finish(origin string, id uint64, err error) {
	m.outcomes = append(m.outcomes, Outcome{Ticket: Ticket{origin, id}, Err: err})
}

func (m *model) acquire(r Request) (queued bool) {
	if m.txns[r.Txn] == nil && !r.First {
		m.finish(r.Txn.Origin, r.ID, kverr.ErrLocksLost)
		return false
	}
	l := m.enqueue(r)
	c := l.queue[len(l.queue)-1]
	m.breakDeadlocks(append(m.serve(l), c.txn))
	return slices.Contains(l.queue, c)
}

func (m *model) enqueue(r Request) *modelLock {
	name := lockName{r.Keyspace, r.Name}
	t := cmp.Or(m.txns[r.Txn], &modelTxn{Ticket: r.Txn, began: r.Began})
	l := cmp.Or(m.locks[name], &modelLock{lockName: name})
	m.txns[r.Txn] = t
	m.locks[name] = l
	if !slices.Contains(t.locks, l) {
		t.locks = append(t.locks, l)
	}
	l.queue = append(l.queue, modelClaim{t, r.ID, r.Exclusive})
	return l
}

func (m *model) release(id Ticket) {
	if t := m.txns[id]; t != nil {
		m.breakDeadlocks(m.end(t, kverr.ErrLocksLost))
	}
}

func (m *model) evict(origin string) {
	for _, id := range slices.SortedFunc(maps.Keys(m.txns), compareTickets) {
		if id.Origin == origin {
			m.release(id)
		}
	}
}

func (m *model) end(t *modelTxn, cause error) (advanced []*modelTxn) {
	delete(m.txns, t.Ticket)
	for _, l := range t.locks {
		for _, c := range l.queue {
			if c.txn == t {
				m.finish(t.Origin, c.id, cause)
			}
		}
		l.queue = slices.DeleteFunc(l.queue, func(c modelClaim) bool { return c.txn == t })
		l.holders = slices.DeleteFunc(l.holders, func(h *modelTxn) bool { return h == t })
	}
	for _, l := range t.locks {
		advanced = append(advanced, m.serve(l)...)
		if len(l.holders) == 0 {
			delete(m.locks, l.lockName)
		}
	}
	return advanced
}

func (m *model) serve(l *modelLock) (advanced []*modelTxn) {
	for granted := true; granted; {
		var upgrades, others []modelClaim
		for _, c := range l.queue {
			switch {
			case !slices.Contains(l.holders, c.txn):
				others = append(others, c)
				continue
			case c.exclusive && len(l.holders) > 1:
				upgrades = append(upgrades, c)
			default:
				l.exclusive = l.exclusive || c.exclusive
				m.finish(c.txn.Origin, c.id, nil)
			}
			advanced = append(advanced, c.txn)
		}
		granted = false
		for len(upgrades) == 0 && len(others) > 0 {
			c := others[0]
			shares := !l.exclusive && !c.exclusive && !slices.Contains(l.holders, c.txn)
			if len(l.holders) > 0 && !shares {
				break
			}
			others = others[1:]
			l.holders = append(l.holders, c.txn)
			l.exclusive = c.exclusive
			m.finish(c.txn.Origin, c.id, nil)
			advanced = append(advanced, c.txn)
			granted = true
		}
		l.queue = append(upgrades, others...)
	}
	return advanced
}

func (m *model) breakDeadlocks(suspects []*modelTxn) {
	for len(suspects) > 0 {
		cycle := suspects[0].shortestCycle()
		if cycle == nil {
			suspects = suspects[1:]
			continue
		}
		victim := slices.MaxFunc(cycle, func(a, b *modelTxn) int {
			return cmp.Or(cmp.Compare(a.began, b.began), compareTickets(a.Ticket, b.Ticket))
		})
		suspects = append(suspects, m.end(victim, kverr.ErrDeadlock)...)
	}
}

func (t *modelTxn) shortestCycle() []*modelTxn {
	seen := map[*modelTxn]bool{}
	for paths := [][]*modelTxn{{t}}; len(paths) > 0; paths = paths[1:] {
		path := paths[0]
		for _, blocker := range path[len(path)-1].blockers() {
			if blocker == t {
				return path
			}
			if !seen[blocker] {
				seen[blocker] = true
				paths = append(paths, append(slices.Clip(path), blocker))
			}
		}
	}
	return nil
}

func (t *modelTxn) blockers() (blockers []*modelTxn) {
	for _, l := range t.locks {
		i := slices.IndexFunc(l.queue, func(c modelClaim) bool { return c.txn == t })
		if i < 0 {
			continue
		}
		exclusive := l.queue[i].exclusive
		if exclusive || l.exclusive {
			blockers = append(blockers, l.holders...)
		}
		for _, ahead := range slices.Backward(l.queue[:i]) {
			if exclusive || ahead.exclusive {
				blockers = append(blockers, ahead.txn)
			}
			if ahead.exclusive {
				break
			}
		}
	}
	return slices.DeleteFunc(blockers, func(b *modelTxn) bool { return b == t })
}

func (m *model) state() []byte {
	buf := codec.AppendUints(nil, uint64(len(m.txns)))
	for _, id := range slices.SortedFunc(maps.Keys(m.txns), compareTickets) {
		t := m.txns[id]
		buf = binary.AppendVarint(appendTicket(buf, id), t.began)
		buf = codec.AppendUints(buf, uint64(len(t.locks)))
		for _, l := range t.locks {
			buf = appendLockName(buf, l.lockName)
		}
	}
	buf = codec.AppendUints(buf, uint64(len(m.locks)))
	for _, name := range slices.SortedFunc(maps.Keys(m.locks), compareLockNames) {
		l := m.locks[name]
		buf = codec.AppendBool(appendLockName(buf, name), l.exclusive)
		buf = codec.AppendUints(buf, uint64(len(l.holders)))
		for _, t := range l.holders {
			buf = appendTicket(buf, t.Ticket)
		}
		buf = codec.AppendUints(buf, uint64(len(l.queue)))
		for _, c := range l.queue {
			buf = codec.AppendUints(appendTicket(buf, c.txn.Ticket), c.id)
			buf = codec.AppendBool(buf, c.exclusive)
		}
	}
	return buf
}

// randomRequests returns a source of requests. How many transactions and locks they
// name, and how many are exclusive, differs from one source to the next.
func randomRequests(rng *rand.Rand) func() Request {
	txns := 2 + rng.Uint64N(12)
	names := 1 + rng.IntN(1+rng.IntN(12))
	exclusiveTenths := 1 + rng.IntN(9)
	var id uint64
	return func() Request {
		id++
		name := rng.IntN(names)
		return Request{
			Txn: Ticket{Origin: fmt.Sprint("n", rng.IntN(2)), ID: rng.Uint64N(txns)},
			ID:  id, Began: rng.Int64N(20), First: rng.IntN(10) > 0,
			Keyspace: fmt.Sprint(name % 2), Name: fmt.Sprint(name / 2),
			Exclusive: rng.IntN(10) < exclusiveTenths,
		}
	}
}

func TestTxnLocksMatchTheModelOfVersion1(t *testing.T) {
	inBatch(t, func(b *store.Batch) { compareWithModel(t, b) })
}

func compareWithModel(t *testing.T, b *store.Batch) {
	deadlocks := 0
	for seed := range *lockSeeds {
		rng := rand.New(rand.NewPCG(seed, 13))
		nextRequest := randomRequests(rng)
		pipelines := rng.IntN(3) > 0
		want := model{txns: map[Ticket]*modelTxn{}, locks: map[lockName]*modelLock{}}
		var locks TxnLocks
		for step := range 200 {
			var fx Effects
			want.outcomes = nil
			r := nextRequest()
			known := locks.findTxn(r.Txn)
			switch choice := rng.IntN(100); {
			case choice < 1:
				locks.Evict(b, &fx, r.Txn.Origin)
				want.evict(r.Txn.Origin)
			case choice < 3:
				saved := codec.NewReader(want.state())
				locks.ReadState(&saved)
			case choice < 18:
				locks.Release(b, &fx, r.Txn)
				want.release(r.Txn)
			case pipelines || known == nil || !known.isWaiting():
				if queued := locks.Acquire(b, &fx, r); queued != want.acquire(r) {
					t.Fatalf("seed %d, step %d: queued is %v", seed, step, queued)
				}
			}
			if !slices.Equal(fx.Outcomes, want.outcomes) {
				t.Fatalf("seed %d, step %d: %v, want %v", seed, step, fx.Outcomes, want.outcomes)
			}
			if !bytes.Equal(locks.AppendState(nil), want.state()) {
				t.Fatalf("seed %d, step %d: the saved states differ", seed, step)
			}
			for _, o := range fx.Outcomes {
				if errors.Is(o.Err, kverr.ErrDeadlock) {
					deadlocks++
				}
			}
		}
	}
	if deadlocks < int(*lockSeeds) {
		t.Fatalf("the histories had only %d deadlocks", deadlocks)
	}
}

// A command takes the answer of whichever search ends first. Here claims are queued
// with no deadlock broken, so that each search by itself meets many tangled cycles.
func TestBothSearchesFindTheCycleOfTheModel(t *testing.T) {
	for seed := range *lockSeeds {
		nextRequest := randomRequests(rand.New(rand.NewPCG(seed, 14)))
		want := model{txns: map[Ticket]*modelTxn{}, locks: map[lockName]*modelLock{}}
		for range 5 + seed%40 {
			want.serve(want.enqueue(nextRequest()))
		}
		var locks TxnLocks
		saved := codec.NewReader(want.state())
		locks.ReadState(&saved)
		for id, suspect := range want.txns {
			var cycle []Ticket
			for _, member := range suspect.shortestCycle() {
				cycle = append(cycle, member.Ticket)
			}
			slices.SortFunc(cycle, compareTickets)
			for i, direction := range directions {
				var got []Ticket
				s := search{suspect: locks.findTxn(id), allowance: math.MaxInt}
				for _, member := range direction(&s) {
					got = append(got, member.Ticket)
				}
				slices.SortFunc(got, compareTickets)
				if !slices.Equal(got, cycle) {
					t.Fatalf("seed %d, search %d from %v: %v, want %v", seed, i, id, got, cycle)
				}
			}
		}
	}
}
