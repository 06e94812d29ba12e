package wire

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"kvd/internal/testutil"
)

func put(n int) string { return fmt.Sprintf("PUT %d\n%s", n, strings.Repeat("v", n)) }

func TestDefaultLimitsAreThePromisedOnes(t *testing.T) {
	l := Limits{}.withDefaults()
	if l.Connections != 10000 || l.Frame != 32<<20 || l.Running != 4096 || l.Waiting != 65536 ||
		l.Handles != 65536 || l.FrameTime != 30*time.Second {
		t.Errorf("defaults are %+v", l)
	}
}

func TestConnectionLimit(t *testing.T) {
	y := startToy(t, Limits{Connections: 2})
	first := y.dial().ping()
	y.dial().ping()
	y.connect().expectClosed()
	first.Close()
	testutil.Eventually(t, "a place is free", func() bool { return len(y.connections()) == 1 })
	y.dial().ping()
}

func TestFrameLimit(t *testing.T) {
	y := startToy(t, Limits{Frame: 100000})
	p := y.dial().send(put(100000)).expect("ok")
	p.send("PUT 100001\n").expect("too large: request frame is 100001, the limit is 100000").expectClosed()
	y.dial().send("PUT 9223372036854775807\n").expect("too large").expectClosed()
	y.dial().send("PUT -1\n").expect("negative length").expectClosed()
}

func TestLineLimit(t *testing.T) {
	p := startToy(t, Limits{}).dial()
	p.send(strings.Repeat("x", 20000) + "\n").expect("ok")
	p.send(strings.Repeat("x", 20001) + "\n").expect("too large: line is 20001").expectClosed()
}

func TestReadingPausesAtTheRunningLimit(t *testing.T) {
	y := startToy(t, Limits{Running: 3})
	p := y.dial().send("PARK\nPARK\n").ping().send("PARK\nPARK\n")
	first, _, _ := <-y.parked, <-y.parked, <-y.parked
	select {
	case <-y.parked:
		t.Fatal("a fourth request began")
	case <-time.After(30 * time.Millisecond):
	}
	answer(first, nil)
	p.expect("ok")
	<-y.parked
}

func TestWaitingLimit(t *testing.T) {
	y := startToy(t, Limits{Running: 1, Waiting: 3})
	p := y.dial().send("WAIT 1\nWAIT 2\nWAIT 3\n").ping()
	p.send("WAIT 4\n").expect("too large: the number of waiting requests is 4, the limit is 3")
	p.send("CANCEL 1\n").expect("ok").send("WAIT 4\n").ping()
}

func TestHandleLimit(t *testing.T) {
	y := startToy(t, Limits{Handles: 2})
	p := y.dial().send("OPEN\nOPEN\nOPEN\n").expect("ok", "ok", "too large: the number of open snapshots or handles is 3")
	p.send("SHUT 1\nOPEN\nSHUT 1\nOPEN\n").expect("ok", "ok", "ok", "too large") // id 1 is not reused
	p.Close()
	testutil.Eventually(t, "every item is released once", func() bool { return y.released.Load() == 5 })
}

func TestTimeLimitSparesIdleConnections(t *testing.T) {
	y := startToy(t, Limits{FrameTime: 300 * time.Millisecond})
	idle := y.dial().send("PI").send("NG\n").expect("ok")
	silent, begun, dripping := y.connect(), y.dial().send("PUT 5\nab"), y.dial().send("PUT 1000000\n")
	for err := error(nil); err == nil; time.Sleep(5 * time.Millisecond) {
		_, err = io.WriteString(dripping, "x")
	}
	silent.expectClosed()
	begun.expect("read tcp").expectClosed()
	idle.ping()
	if n := y.dropped("frame_time"); n != 3 {
		t.Errorf("%d connections were dropped for time, want 3", n)
	}
}

func TestHeldBytesLimit(t *testing.T) {
	y := startToy(t, Limits{HeldBytes: 4 * allowance})
	hog := y.dial().send(fmt.Sprintf("HOLD %d\nHOLD 1\nWAIT 1\n", 5*allowance)).expect("ok", "too large", "too large")
	other := y.dial().send(fmt.Sprintf("HOLD %d\nHOLD 1\n", allowance)).expect("ok", "too large")
	hog.Close()
	testutil.Eventually(t, "the bytes are back", func() bool { return y.held.inUse() == 0 })
	other.send("HOLD 1\n").expect("ok")
}

func TestMemoryFollowsBytesReceived(t *testing.T) {
	y := startToy(t, Limits{})
	y.dial().send("PUT 33554432\n" + strings.Repeat("v", 100000))
	testutil.Eventually(t, "the bytes are read", func() bool { return y.input.inUse() >= 100000-allowance })
	if used := y.input.inUse(); used > 200000 {
		t.Errorf("%d bytes are set aside for 100000", used)
	}
}

// Together, and even singly, these frames and replies exceed the budget.
func TestAScarceBudgetServesEveryoneInTurn(t *testing.T) {
	const size = 1 << 20
	y := startToy(t, Limits{InputBytes: size / 2, OutputBytes: size / 2, StallTime: time.Hour})
	var wg sync.WaitGroup
	for range 12 {
		p := y.dial()
		wg.Go(func() {
			for range 3 {
				_, err := fmt.Fprintf(p, "%sGET %d\n", put(size), size)
				if err == nil {
					_, err = p.in.Discard(len("ok\n") + size + 1)
				}
				if in, out := y.input.inUse(), y.output.inUse(); err != nil || max(in, out) > 2*size {
					t.Errorf("input %d, output %d, error %v", in, out, err)
					return
				}
			}
		})
	}
	wg.Wait()
}

const overSocketBuffers = 16 << 20

func TestSmallRequestsPassWhileTheBudgetIsSpent(t *testing.T) {
	y := startToy(t, Limits{InputBytes: allowance, OutputBytes: allowance, StallTime: time.Hour})
	for range 3 {
		y.dial().send(fmt.Sprintf("GET %d\n", overSocketBuffers))
		y.dial().send("PUT 1000000\n" + strings.Repeat("v", 70000))
	}
	testutil.Eventually(t, "both pools have waiters", func() bool { return y.input.contended() && y.output.contended() })
	y.dial().send(put(20000)+"GET 20000\n").expect("ok", "\x00")
	if n := y.produced.Load(); n > 2 {
		t.Errorf("%d replies were made; there is room for one large one", n)
	}
}

func TestStalledClientsGiveWayToThoseWhoWait(t *testing.T) {
	for name, stall := range map[string]string{
		"in a frame":       "PUT 1000000\n" + strings.Repeat("v", 70000),
		"never reading":    fmt.Sprintf("GET %d\n", overSocketBuffers),
		"piling up behind": "FLOOD 1\n" + strings.Repeat("GET 30000\n", 2000),
	} {
		t.Run(name, func(t *testing.T) {
			y := startToy(t, Limits{InputBytes: allowance, OutputBytes: allowance, StallTime: 300 * time.Millisecond})
			idle := y.dial().ping()
			y.dial().send(stall)
			testutil.Eventually(t, "the budget is spent", func() bool { return y.input.inUse()+y.output.inUse() > allowance })
			y.dial().send(put(200000)+"GET 200000\n").expect("ok", "\x00")
			testutil.Eventually(t, "the staller is closed", func() bool { return y.dropped("stalled") == 1 })
			idle.ping()
		})
	}
}

func TestOutputMadeWithoutAskingIsBoundedToo(t *testing.T) {
	y := startToy(t, Limits{OutputBytes: overSocketBuffers / 2, StallTime: time.Hour})
	for i := range int64(4) {
		y.dial().send(fmt.Sprintf("GRAB %d\n", overSocketBuffers)).expectBytes()
		testutil.Eventually(t, "older hoarders are closed", func() bool {
			return y.produced.Load() == i+1 && y.output.inUse() <= overSocketBuffers
		})
	}
}

func (p *peer) expectBytes() {
	p.t.Helper()
	if _, err := p.in.Peek(1); err != nil {
		p.t.Fatal(err)
	}
}
