package watch

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/store/tree"
)

// crowd starts count followers, and lets them go to sleep. N in shape is each one's number.
func (n *fixture) crowd(shape string, count int) (crowd []*follower) {
	for i := range count {
		f := n.follow(strings.ReplaceAll(shape, "N", fmt.Sprint(i)), 0)
		f.drain()
		crowd = append(crowd, f)
	}
	return crowd
}

// routingSteps is publish, except that it returns the steps that routing took.
func (n *fixture) routingSteps(paths ...string) int {
	events := n.write(paths...)
	n.hub.mu.Lock()
	defer n.hub.unlockAndWake()
	steps := n.hub.route(events, n.store.Position().Rev)
	n.hub.rev = n.store.Position().Rev
	return steps
}

func countDue(crowd []*follower) (due int) {
	for _, f := range crowd {
		if f.due {
			due++
		}
	}
	return due
}

func TestIdleWatchersDoNotMakeAWriteDearer(t *testing.T) {
	n := newFixture(t)
	for _, shape := range []string{
		"/svc/*/key-N", "/**/key-N", "/svc/*/key-N/**", "/svc/*-N", "/svc/*/x-N-*", "/svc/?/N",
		"/**-N-**", "/svc/host-N/*/key", "/svc/*/key",
	} {
		var steps []int
		for _, count := range []int{100, 1000} {
			n.hub.Fail(kverr.ErrUnavailable)
			n.hub.Fail(nil)
			crowd := n.crowd(shape, count)
			steps = append(steps, n.routingSteps("/svc/host-7/key-77x", "/svc/a/x-7", "/svc/b-7x"))
			if due := countDue(crowd); due > 0 {
				t.Errorf("%s: %d watchers were woken", shape, due)
			}
		}
		if steps[1] > steps[0]*5/4 {
			t.Errorf("%s: ten times the watchers took %d steps and not %d", shape, steps[1], steps[0])
		}
	}
}

func TestWatchersOfOneGlobShareTheWorkOfAWrite(t *testing.T) {
	n := newFixture(t)
	paths := slices.Repeat([]string{"/svc/a/key"}, 20)
	n.crowd("/svc/*/key", 1)
	alone := n.routingSteps(paths...)
	crowd := n.crowd("/svc/*/key", 1000)
	if steps := n.routingSteps(paths...); steps != alone {
		t.Errorf("a crowd took %d steps, and one watcher %d", steps, alone)
	}
	n.wakeTheRest()
	for _, f := range crowd {
		f.drain()
		if len(f.seen) != len(paths) {
			t.Fatalf("a watcher saw %d of %d changes", len(f.seen), len(paths))
		}
	}
}

func TestMatchingPastTheBudgetIsLeftToTheWatchers(t *testing.T) {
	path := "/" + strings.Repeat("a", 1000) + "7"
	for name, c := range map[string]struct {
		shape  string
		count  int
		others int // how many bystanders are woken
	}{
		"alike in the index": {"/" + strings.Repeat("*a", indexedWildcards) + "N", 400, 1},
		"slow to match":      {"/" + strings.Repeat("*a", 1000) + "N", 10, 0},
	} {
		n := newFixture(t)
		crowd, bystander := n.crowd(c.shape, c.count), n.crowd("/other", 1)
		most := publishSteps + 2*eventSteps + byteSteps*(len(path)+2) + matchSteps + groupSteps
		if steps := n.routingSteps("/x", path, "/y"); steps > most {
			t.Errorf("%s: routing took %d steps", name, steps)
		}
		n.wakeTheRest()
		if due := countDue(bystander); due != c.others {
			t.Errorf("%s: %d bystanders were woken, want %d", name, due, c.others)
		}
		for i, f := range crowd {
			f.drain()
			if (len(f.seen) == 1) != (i == 7) || f.Delivered() != 3 {
				t.Fatalf("%s: watcher %d saw %d changes up to %d", name, i, len(f.seen), f.Delivered())
			}
		}
	}
}

func TestThePublisherWakesOnlyAFewItself(t *testing.T) {
	const count = 3 * turnSteps
	for name, cause := range map[string]func(*fixture){
		"a write":    func(n *fixture) { n.publish("/a") },
		"a snapshot": func(n *fixture) { n.hub.SnapshotInstalled(n.write("/b")[0].Rev) },
		"a failure":  func(n *fixture) { n.hub.Fail(kverr.ErrUnavailable) },
	} {
		n := newFixture(t)
		crowd := n.crowd("/*", count)
		fired := 0
		for range count {
			n.hub.AtRevision(1, func(error) { fired++ })
		}
		cause(n)
		if told := countDue(crowd) + fired; told > turnSteps {
			t.Errorf("%s: the publisher told %d", name, told)
		}
		n.wakeTheRest()
		if due := countDue(crowd); due != count || fired != count {
			t.Errorf("%s: of %d each, %d watchers and %d alarms were told", name, count, due, fired)
		}
	}
}

func TestCloseWaitsUntilEveryWatcherIsTold(t *testing.T) {
	const count = 10 * turnSteps
	hub := NewHub(newFixture(t).store)
	glob := testutil.Value(tree.ParseGlob("/a"))
	var woken atomic.Int64
	for range count {
		w := testutil.Value(hub.Watch(glob, 0, func() { woken.Add(1) }))
		testutil.Value(w.Poll(nil))
	}
	hub.Close(kverr.ErrUnavailable)
	if woken.Load() != count {
		t.Errorf("%d of %d watchers were woken", woken.Load(), count)
	}
}
