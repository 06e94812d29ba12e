package watch

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/storetest"
	"kvd/store/tree"
)

type fixture struct {
	t     testing.TB
	store *store.Store
	hub   *Hub
	log   []tree.Event
	// later is the work of the hub's goroutine, which runs only when a test says so.
	later func()
}

func newFixture(t testing.TB) *fixture {
	s := storetest.Open(t)
	n := &fixture{t: t, store: s, hub: NewHub(s)}
	n.hub.waker.start = func(work func()) { n.later = work }
	return n
}

func (n *fixture) wakeTheRest() {
	if work := n.later; work != nil {
		n.later = nil
		work()
	}
}

// holdWakes puts so many lists before the waker that later wakes are left to its goroutine.
func (n *fixture) holdWakes() {
	for range 4 * turnSteps {
		n.hub.waker.lists = append(n.hub.waker.lists, &waitList{})
	}
}

// publishOverBudget is Publish with a budget that runs out at events[last].
func (n *fixture) publishOverBudget(events []tree.Event, last int) {
	h, rev := n.hub, n.store.Position().Rev
	h.mu.Lock()
	defer h.unlockAndWake()
	h.route(events[:last+1], rev)
	h.leaveToHistory(events[last].Rev, rev)
	h.rev = rev
}

func (n *fixture) write(paths ...string) []tree.Event {
	start := len(n.log)
	storetest.Update(n.t, n.store, func(b *store.Batch) {
		for _, path := range paths {
			e := tree.Event{Path: path, Deleted: b.Rev()%7 == 3}
			if e.Deleted {
				e.Rev = tree.Remove(b, path)
			} else {
				e.Value = fmt.Append(nil, b.Rev())
				e.Rev = tree.Put(b, path, e.Value, "")
			}
			n.log = append(n.log, e)
		}
	})
	return n.log[start:]
}

func (n *fixture) publish(paths ...string) { n.hub.Publish(n.write(paths...), n.store.Position().Rev) }

// A follower polls only when the contract tells it to.
type follower struct {
	*Watcher
	from store.Revision
	due  bool
	seen []string
	err  error
}

func describe(e tree.Event) string {
	return fmt.Sprintf("%d %s %s %v", e.Rev, e.Path, e.Value, e.Deleted)
}

func (n *fixture) follow(pattern string, from store.Revision) *follower {
	glob, err := tree.ParseGlob(pattern)
	f := &follower{from: from, due: true}
	if from == 0 {
		f.from = n.store.Position().Rev + 1
	}
	if err == nil {
		f.Watcher, err = n.hub.Watch(glob, from, func() { f.due = true })
	}
	if err != nil {
		n.t.Fatal(err)
	}
	return f
}

func (f *follower) poll(goOn func() bool) {
	if f.due {
		f.due, f.err = f.Poll(func(e tree.Event) bool { f.seen = append(f.seen, describe(e)); return goOn() })
	}
}

func (f *follower) drain() {
	for f.due {
		f.poll(func() bool { return true })
	}
}

func TestEveryWatcherSeesEachChangeOnceAndInOrder(t *testing.T) {
	for seed := range uint64(4) {
		rng, n := rand.New(rand.NewPCG(seed, 3)), newFixture(t)
		var followers []*follower
		for range 120 {
			if rng.IntN(6) == 0 {
				pattern := []string{"/**", "/a/*", "/a/1", "/*/2", "/b**"}[rng.IntN(5)]
				followers = append(followers, n.follow(pattern, store.Revision(rng.IntN(2)*rng.IntN(len(n.log)+50))))
			}
			paths := make([]string, []int{1, 1, 10, 100, 700}[rng.IntN(5)])
			for i := range paths {
				paths[i] = fmt.Sprintf("/%c/%d", 'a'+rng.IntN(2), rng.IntN(4))
			}
			events, rev := n.write(paths...), n.store.Position().Rev
			for i, f := range followers { // the store is ahead of the hub here
				for rng.IntN(3) > 0 && i%4 != 0 {
					f.poll(func() bool { return rng.IntN(50) > 0 })
				}
			}
			switch rng.IntN(30) {
			case 0:
				n.hub.SnapshotInstalled(rev)
			case 1, 2:
				n.publishOverBudget(events, rng.IntN(len(events)))
			default:
				n.hub.Publish(events, rev)
			}
			if rng.IntN(4) == 0 {
				n.holdWakes()
			} else {
				n.wakeTheRest()
			}
		}
		n.wakeTheRest()
		for _, f := range followers {
			var want []string
			for _, e := range n.log {
				if e.Rev >= f.from && f.group.glob.Match(e.Path) {
					want = append(want, describe(e))
				}
			}
			f.drain()
			if f.err != nil || !slices.Equal(f.seen, want) {
				t.Fatalf("seed %d: %s from %d saw %d of %d changes: %v", seed, f.group.glob, f.from, len(f.seen), len(want), f.err)
			}
		}
	}
}

func TestWatcherPastTheHorizonEndsWithAnError(t *testing.T) {
	n := newFixture(t)
	stalled, quiet := n.follow("/busy", 0), n.follow("/quiet", 0)
	n.publish(slices.Repeat([]string{"/busy"}, queueLimit+1)...)
	storetest.Update(t, n.store, func(b *store.Batch) { b.RaiseHorizon(b.Rev()) })
	n.publish("/quiet")
	n.hub.SnapshotInstalled(n.store.Position().Rev) // which sends both to the history
	stalled.drain()
	quiet.drain()
	if !errors.Is(stalled.err, kverr.ErrCompacted) || len(stalled.seen) > 0 || quiet.err != nil || len(quiet.seen) != 1 {
		t.Fatalf("stalled: %v after %d events; quiet: %v after %d", stalled.err, len(stalled.seen), quiet.err, len(quiet.seen))
	}
	if _, err := n.hub.Watch(quiet.group.glob, 1, nil); !errors.Is(err, kverr.ErrCompacted) || n.hub.Count() != 1 {
		t.Fatalf("watching from before the horizon: %v, with %d watchers", err, n.hub.Count())
	}
}

func TestWatcherWhoseEventLeftTheRingReadsItFromTheHistory(t *testing.T) {
	n := newFixture(t)
	slow := n.follow("/slow", 0)
	n.publish("/slow")
	fast := n.follow("/fast", 0)
	for range ringEvents / queueLimit {
		n.publish(slices.Repeat([]string{"/fast"}, queueLimit)...)
		fast.drain()
	}
	if n.hub.ring.start == 0 || slow.Delivered() != 0 {
		t.Fatalf("the ring starts at %d, with %d delivered", n.hub.ring.start, slow.Delivered())
	}
	slow.drain()
	if want := []string{describe(n.log[0])}; slow.err != nil || !slices.Equal(slow.seen, want) {
		t.Fatalf("saw %q, want %q: %v", slow.seen, want, slow.err)
	}
	if got, want := slow.Delivered(), n.store.Position().Rev; got != want {
		t.Errorf("delivered up to revision %d, want %d", got, want)
	}
}

func TestFailureEndsWatchersAndAlarms(t *testing.T) {
	n := newFixture(t)
	f := n.follow("/**", 0)
	f.drain()
	var fired []error
	fire := func(err error) { fired = append(fired, err) }
	n.hub.AtRevision(1, fire)
	n.hub.AtRevision(1, fire)()
	n.hub.AtRevision(9, fire)
	n.publish("/a")
	n.hub.Fail(kverr.ErrUnavailable)
	n.hub.AtRevision(1, fire)
	n.hub.AtRevision(2, fire)
	f.drain()
	if !errors.Is(f.err, kverr.ErrUnavailable) || fmt.Sprint(fired) != "[<nil> unavailable <nil> unavailable]" {
		t.Fatalf("the watcher ended with %v, the alarms with %v", f.err, fired)
	}
	n.hub.Fail(nil)
	n.follow("/**", 0)
}

func BenchmarkPublishBesideIdleWatchers(b *testing.B) {
	n := newFixture(b)
	for i := range 10_000 {
		n.follow(fmt.Sprintf("/idle/%d/**", i), 0)
	}
	events := n.write("/key/0123456789")
	b.ReportAllocs()
	for b.Loop() {
		n.hub.Publish(events, 1)
	}
}
