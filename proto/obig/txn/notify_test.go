package txn

import (
	"errors"
	"fmt"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
)

// startAwait returns the channel on which an Await will be answered.
func (f *fixture) startAwait(h *Handle) chan outcome {
	a := answer{reader: f.w.Reader(), outcome: make(chan outcome, 1)}
	h.Await(a)
	return a.outcome
}

// listen subscribes to "job". It returns after the handle's earlier requests have run.
func (f *fixture) listen(h *Handle) {
	f.do(func(call Call) { h.Subscribe(Subscription{Topic: "job"}, true, call) })
}

func (f *fixture) holdsNothing() bool {
	f.hub.catchUpAndLock()
	defer f.hub.mu.Unlock()
	return f.conn.held.Load() == 0 && len(f.hub.keyspaces) == 0 &&
		f.hub.queued == 0 && f.hub.leftovers == 0
}

func TestReleasedHandleIsFreedWithItsLastAwait(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	f.listen(h)
	waiting := f.startAwait(h)
	h.Close()
	sender := f.keyspace()
	f.do(func(call Call) { sender.Notify(f.w, "job", call) })
	f.do(func(call Call) { sender.Notify(f.w, "job", call) })
	sender.Close()
	if o := <-waiting; o.err != nil || len(o.result.([]string)) == 0 {
		t.Errorf("got %v", o)
	}
	testutil.Eventually(t, "the handle is freed", f.holdsNothing)
}

func TestReleasedHandleIsFreedWithItsConnection(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	f.listen(h)
	f.startAwait(h)
	f.startAwait(h)
	f.listen(h)
	h.Close()
	f.Close()
	if !f.holdsNothing() {
		t.Errorf("%d bytes are held", f.conn.held.Load())
	}
}

func TestAbandonedAwaitsMakeWayForNewOnes(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	defer h.Close()
	f.listen(h)
	oldest := f.startAwait(h)
	var newest chan outcome
	for range maxWaiters {
		newest = f.startAwait(h)
	}
	f.do(func(call Call) { h.Notify(f.w, "job", call) })
	if o := <-oldest; !errors.Is(o.err, kverr.ErrTooLarge) {
		t.Fatalf("the oldest got %v", o)
	}
	if o := <-newest; fmt.Sprint(o.result) != "[job]" {
		t.Errorf("the newest got %v", o)
	}
}

func TestLossIsReportedToEveryWaitingAwait(t *testing.T) {
	f := newFixture(t)
	h := f.keyspace()
	defer h.Close()
	waiting := []chan outcome{f.startAwait(h), f.startAwait(h)}
	f.listen(h)
	f.hub.mu.Lock()
	f.hub.keyspaces["ks"].reportGap()
	f.hub.mu.Unlock()
	for i, answered := range waiting {
		if len(answered) == 0 || !errors.Is((<-answered).err, ErrTopicsLost) {
			t.Errorf("await %d did not hear of the loss", i)
		}
	}
}
