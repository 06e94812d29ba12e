package raftfsm

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"kvd/raftfsm/machine"
)

const refusedForRoom = "store full: the disk of n2 is nearly full"

// gateTest is a gate before a proposer that only records. It must run in a synctest bubble.
type gateTest struct {
	*writeGate
	outcomes
	t *testing.T

	proposedMu sync.Mutex
	proposed   []string
	callbacks  []func(machine.Result)
}

// A namedCommand is encoded as its name.
type namedCommand []byte

func (c namedCommand) Append(buf []byte) []byte { return append(buf, c...) }

func newGateTest(t *testing.T, now, soon int64) *gateTest {
	g := &gateTest{t: t}
	g.writeGate = newWriteGate(func(c machine.Command, done func(machine.Result)) {
		g.proposedMu.Lock()
		defer g.proposedMu.Unlock()
		g.proposed = append(g.proposed, string(c.Append(nil)))
		g.callbacks = append(g.callbacks, done)
	})
	g.setRoom(now, soon)
	return g
}

func startGateTest(t *testing.T, now, soon int64) *gateTest {
	g := newGateTest(t, now, soon)
	runUntilCleanup(t, g.run)
	return g
}

func (g *gateTest) setRoom(now, soon int64) {
	g.update(func() clusterRoom {
		return clusterRoom{now: tightestDisk{"n2", now}, soon: tightestDisk{"n2", soon}, origins: 1}
	})
}

// write reuses the command's memory afterwards, as callers may.
func (g *gateTest) write(name string, a Admission) {
	command := namedCommand(name)
	g.submit(command, a, func(r machine.Result) { g.add(name, r.Err) })
	clear(command)
}

// answer checks the commands that were proposed since the last call, and ends them with err.
func (g *gateTest) answer(err error, want ...string) {
	g.t.Helper()
	synctest.Wait()
	g.proposedMu.Lock()
	proposed, callbacks := g.proposed, g.callbacks
	g.proposed, g.callbacks = nil, nil
	g.proposedMu.Unlock()
	if !slices.Equal(proposed, want) {
		g.t.Fatalf("proposed: %q, want %q", proposed, want)
	}
	for _, done := range callbacks {
		done(machine.Result{Err: err})
	}
}

func TestWriteWaitsForRoomAndOnlyOthersIndependentCommandsPassIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startGateTest(t, 10, 100)
		var writer, bystander Source
		g.write("large", Admission{Size: 50, Source: &writer})
		g.write("delete", Admission{Source: &writer, Independent: true})
		g.write("withdrawal", Admission{})
		g.write("checkin", Admission{Source: &bystander, Independent: true})
		g.write("small", Admission{Size: 1, Source: &bystander, Independent: true})
		g.answer(nil, "checkin")
		g.expect(t, "checkin ok")

		g.setRoom(100, 100)
		g.answer(nil, "large", "delete", "withdrawal", "small")
		g.expect(t, "large ok", "delete ok", "withdrawal ok", "small ok")

		g.write("larger", Admission{Size: 60, Source: &bystander})
		g.write("unlock", Admission{Source: &writer, Independent: true})
		g.answer(nil, "unlock")
	})
}

func TestUrgentCommandKeepsItsSourcesOrderAndWaitsBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startGateTest(t, 10, 100)
		var other, client Source
		checkin := Admission{Source: &client, Independent: true, Urgent: true}
		g.write("other", Admission{Size: 50, Source: &other, Independent: true})
		g.write("small", Admission{Size: 1, Source: &client, Independent: true})
		g.answer(nil)
		g.write("checkin", checkin)
		g.answer(nil, "small", "checkin")
		g.expect(t, "small ok", "checkin ok")

		g.write("large", Admission{Size: 50, Source: &client, Independent: true})
		g.write("locked", Admission{Size: 1, Source: &client})
		g.write("checkin", checkin)
		time.Sleep(urgentWait - tickInterval)
		g.answer(nil)
		time.Sleep(2 * tickInterval)
		g.answer(nil, "checkin")
		g.expect(t, "large "+refusedForRoom, "locked "+refusedForRoom, "checkin ok")

		g.setRoom(100, 100)
		g.answer(nil, "other")
	})
}

func TestUrgentCommandThatCannotPassHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startGateTest(t, 10, 100)
		var stuck, client Source
		g.write("large", Admission{Size: 50})
		g.write("release", Admission{Source: &stuck})
		g.write("late", Admission{Source: &stuck, Independent: true, Urgent: true})
		g.write("small", Admission{Size: 1, Source: &client, Independent: true})
		g.write("checkin", Admission{Source: &client, Independent: true, Urgent: true})
		time.Sleep(urgentWait + tickInterval)
		g.answer(nil, "small", "checkin")

		g.setRoom(100, 100)
		g.answer(nil, "large", "release", "late")
	})
}

func TestWriteIsRefusedAsSoonAsNoRoomIsComing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startGateTest(t, 10, 100)
		g.write("hopeless", Admission{Size: 101})
		g.expect(t, "hopeless "+refusedForRoom)

		g.write("large", Admission{Size: 50})
		g.write("small", Admission{Size: 5})
		g.expect(t)
		g.setRoom(20, 20)
		g.expect(t, "large "+refusedForRoom)
		g.answer(nil, "small")
	})
}

func TestRoomThatDoesNotComeIsAwaitedOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startGateTest(t, 10, 100)
		g.write("first", Admission{Size: 50})
		time.Sleep(roomWait - tickInterval)
		g.expect(t)
		time.Sleep(2 * tickInterval)
		g.expect(t, "first "+refusedForRoom)
		g.write("second", Admission{Size: 50})
		g.expect(t, "second "+refusedForRoom)

		g.setRoom(50, 100)
		g.setRoom(10, 100)
		g.write("third", Admission{Size: 50})
		g.expect(t)
	})
}

func TestBurstWaitsForAsLongAsWritesFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := startGateTest(t, 50, 100)
		names := []string{"a", "b", "c"}
		for _, name := range names {
			g.write(name, Admission{Size: 50})
		}
		for _, name := range names {
			time.Sleep(2 * roomWait)
			g.answer(nil, name)
			time.Sleep(roomWait - tickInterval)
			g.expect(t, name+" ok")
			g.setRoom(50, 100)
		}
	})
}

func TestHeldWritesAreUnavailableWithoutAQuorumOrAtAStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGateTest(t, 50, 100)
		ctx, stop := context.WithCancel(t.Context())
		go g.run(ctx)
		g.write("sent", Admission{Size: 50})
		g.write("held", Admission{Size: 50})
		time.Sleep(testQuorumWait)
		g.answer(errOutcomeUnknown, "sent")
		synctest.Wait()
		slices.Sort(g.ended)
		g.expect(t, "held unavailable", "sent unknown")

		g.write("before", Admission{Size: 50})
		g.expect(t)
		stop()
		g.expect(t, "before unavailable")
		g.write("after", Admission{Size: 50})
		g.expect(t, "after unavailable")
	})
}
