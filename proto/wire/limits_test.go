package wire_test

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
)

func put(n int) string { return fmt.Sprintf("PUT %d\n%s", n, strings.Repeat("v", n)) }

func TestDefaultLimitsAreThePromisedOnes(t *testing.T) {
	l := wire.DefaultLimits()
	if l.Connections != 10000 || l.Frame != 32<<20 || l.Running != 4096 || l.Waiting != 65536 ||
		l.Handles != 65536 || l.FrameTime != 30*time.Second {
		t.Errorf("defaults are %+v", l)
	}
}

func TestConnectionLimit(t *testing.T) {
	y := startToy(t, wire.Limits{Connections: 2})
	first := ping(y.dial())
	ping(y.dial())
	y.connect().ExpectClosed()
	first.Close()
	testutil.Eventually(t, "a place is free", func() bool { return y.ConnectionCount() == 1 })
	ping(y.dial())
}

func TestTheIdlestStrangerGivesWayToANewConnection(t *testing.T) {
	y := startToy(t, wire.Limits{Connections: 4})
	known := ping(y.dial())
	knocking, silent := y.dial(), y.connect()
	knocked := y.dial().Ask("KNOCK", "ok")
	knocking.Ask("KNOCK", "ok")
	for _, stranger := range []*wiretest.Peer{silent, knocked, knocking} {
		ping(y.dial())
		stranger.ExpectClosed()
	}
	y.connect().ExpectClosed()
	ping(known)
	if n := y.dropped("stranger"); n != 3 {
		t.Errorf("%d strangers were counted as dropped, want 3", n)
	}
}

func write(n int) string { return fmt.Sprintf("WRITE %d\n%s", n, strings.Repeat("v", n)) }

func TestReadingPausesBehindLargeWritesUntilTheirOutcome(t *testing.T) {
	for name, release := range map[string]func(*wire.Request){
		"answered": func(r *wire.Request) { answer(r, nil) },
		"answered out of turn": func(r *wire.Request) {
			r.Pause()
			answer(r, nil)
		},
		"waiting": func(r *wire.Request) { testutil.Must(t, r.Wait()) },
	} {
		y := startToy(t, wire.Limits{PaceTime: time.Hour})
		y.dial().SendRaw(write(wire.BacklogBytes) + write(1) + write(1) + write(1))
		first, _ := <-y.parked, <-y.parked
		testutil.Eventually(t, "a third is read", func() bool { return first.Conn().Running() > 2 })
		ping(y.dial())
		if len(y.parked) > 0 {
			t.Fatalf("%s: a third write began", name)
		}
		release(first)
		_, _ = <-y.parked, <-y.parked
	}
}

func TestReadingGoesOnBehindWritesThatTakeVeryLong(t *testing.T) {
	y := startToy(t, wire.Limits{PaceTime: time.Millisecond})
	ping(y.dial().SendRaw(write(wire.BacklogBytes) + write(1) + write(1)))
}

func TestOnlyLargeWritesWaitWhileTheStoreIsCrowded(t *testing.T) {
	var asked atomic.Int64
	var roomy atomic.Bool
	y := startToyOn(t, listen(t), wire.Config{
		Limits: wire.Limits{PaceTime: time.Hour},
		StoreIsCrowded: func() bool {
			asked.Add(1)
			return !roomy.Load()
		},
	})
	y.dial().SendRaw(write(wire.BacklogBytes))
	testutil.Eventually(t, "the large write waits", func() bool { return asked.Load() > 1 })
	ping(y.dial().SendRaw(write(100)))
	if len(y.parked) != 1 {
		t.Fatalf("%d writes have begun, want the small one", len(y.parked))
	}
	roomy.Store(true)
	_, _ = <-y.parked, <-y.parked
}

func TestSmallWritesAreNotPaced(t *testing.T) {
	y := startToy(t, wire.Limits{PaceTime: time.Hour})
	most := wire.DefaultLimits().Running
	y.dial().SendRaw(strings.Repeat(write(200), most))
	testutil.Eventually(t, "all have begun", func() bool { return len(y.parked) == most })
}

func TestFrameLimit(t *testing.T) {
	y := startToy(t, wire.Limits{Frame: 100000})
	p := y.dial().SendRaw(put(100000)).Expect("ok")
	p.Ask("PUT 100001", "too large: request frame is 100001, the limit is 100000").ExpectClosed()
	y.dial().Ask("PUT 9223372036854775807", "too large...").ExpectClosed()
	y.dial().Ask("PUT -1", "negative length").ExpectClosed()
}

func TestLineLimit(t *testing.T) {
	p := startToy(t, wire.Limits{}).dial()
	p.SendRaw(strings.Repeat("x", 20000) + "\n").Expect("ok")
	p.SendRaw(strings.Repeat("x", 20001) + "\n").Expect("too large: line is 20001...").ExpectClosed()
}

func TestReadingPausesAtTheRunningLimit(t *testing.T) {
	y := startToy(t, wire.Limits{Running: 3})
	p := ping(y.dial().Send("PARK", "PARK")).Send("PARK", "PARK")
	first, _, _ := <-y.parked, <-y.parked, <-y.parked
	select {
	case <-y.parked:
		t.Fatal("a fourth request began")
	case <-time.After(30 * time.Millisecond):
	}
	answer(first, nil)
	p.Expect("ok")
	<-y.parked
}

func TestWaitingLimit(t *testing.T) {
	y := startToy(t, wire.Limits{Running: 1, Waiting: 3})
	p := ping(y.dial().Send("WAIT 1", "WAIT 2", "WAIT 3"))
	p.Ask("WAIT 4", "too large: the number of waiting requests is 4, the limit is 3")
	p.Ask("CANCEL 1", "ok").Send("WAIT 4")
	ping(p)
}

func TestHandleLimit(t *testing.T) {
	y := startToy(t, wire.Limits{Handles: 2})
	p := y.dial().Send("OPEN", "OPEN", "OPEN").Expect("ok", "ok", "too large: the number of open snapshots or handles is 3...")
	p.Send("SHUT 1", "OPEN", "SHUT 1", "OPEN").Expect("ok", "ok", "ok", "too large...") // id 1 is not reused
	p.Close()
	testutil.Eventually(t, "every item is released once", func() bool { return y.released.Load() == 5 })
}

func TestTimeLimitSparesIdleConnections(t *testing.T) {
	y := startToy(t, wire.Limits{FrameTime: 300 * time.Millisecond})
	idle := y.dial().SendRaw("PI").Ask("NG", "ok")
	silent := y.connect()
	begun := y.dial().SendRaw("PUT 5\nab")
	dripping := y.dial().Send("PUT 1000000")
	for {
		if _, err := io.WriteString(dripping, "x"); err != nil {
			break
		}
		time.Sleep(5 * time.Millisecond)
	}
	silent.ExpectClosed()
	begun.Expect("read tcp...").ExpectClosed()
	ping(idle)
	if n := y.dropped("frame_time"); n != 3 {
		t.Errorf("%d connections were dropped for time, want 3", n)
	}
}

func TestHeldBytesLimit(t *testing.T) {
	y := startToy(t, wire.Limits{HeldBytes: 4 * wire.Allowance})
	hog := y.dial().SendRaw(fmt.Sprintf("HOLD %d\nHOLD 1\nWAIT 1\n", 5*wire.Allowance)).Expect("ok", "too large...", "too large...")
	other := y.dial().SendRaw(fmt.Sprintf("HOLD %d\nHOLD 1\n", wire.Allowance)).Expect("ok", "too large...")
	hog.Close()
	testutil.Eventually(t, "the bytes are back", func() bool { return y.HeldInUse() == 0 })
	other.Ask("HOLD 1", "ok")
}

func TestMemoryFollowsBytesReceived(t *testing.T) {
	y := startToy(t, wire.Limits{})
	y.dial().SendRaw("PUT 33554432\n" + strings.Repeat("v", 100000))
	testutil.Eventually(t, "the bytes are read", func() bool { return y.InputInUse() >= 100000-wire.Allowance })
	if used := y.InputInUse(); used > 200000 {
		t.Errorf("%d bytes are set aside for 100000", used)
	}
}

// Together, and even singly, these frames and replies exceed the budget.
func TestAScarceBudgetServesEveryoneInTurn(t *testing.T) {
	const size = 1 << 20
	y := startToy(t, wire.Limits{InputBytes: size / 2, OutputBytes: size / 2, StallTime: time.Hour})
	var wg sync.WaitGroup
	for range 12 {
		p := y.dial()
		wg.Go(func() {
			for range 3 {
				_, err := fmt.Fprintf(p, "%sGET %d\n", put(size), size)
				if err == nil {
					_, err = p.In.Discard(len("ok\n") + size + 1)
				}
				if in, out := y.InputInUse(), y.OutputInUse(); err != nil || max(in, out) > 2*size {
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
	y := startToy(t, wire.Limits{InputBytes: wire.Allowance, OutputBytes: wire.Allowance, StallTime: time.Hour})
	for range 3 {
		y.dial().SendRaw(fmt.Sprintf("GET %d\n", overSocketBuffers))
		y.dial().SendRaw("PUT 1000000\n" + strings.Repeat("v", 70000))
	}
	testutil.Eventually(t, "both pools have waiters", func() bool { return y.InputContended() && y.OutputContended() })
	y.dial().SendRaw(put(20000)+"GET 20000\n").Expect("ok", "\x00...")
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
			y := startToy(t, wire.Limits{InputBytes: wire.Allowance, OutputBytes: wire.Allowance, StallTime: 300 * time.Millisecond})
			idle := ping(y.dial())
			y.dial().SendRaw(stall)
			testutil.Eventually(t, "the budget is spent", func() bool { return y.InputInUse()+y.OutputInUse() > wire.Allowance })
			y.dial().SendRaw(put(200000)+"GET 200000\n").Expect("ok", "\x00...")
			testutil.Eventually(t, "the staller is closed", func() bool { return y.dropped("stalled") == 1 })
			ping(idle)
		})
	}
}

func TestAStreamKeepsItsRoomFromOneValueToTheNext(t *testing.T) {
	y := startToy(t, wire.Limits{OutputBytes: wire.Allowance, StallTime: time.Hour})
	reader := y.dial().SendRaw(fmt.Sprintf("LIST %d\n", overSocketBuffers))
	testutil.Eventually(t, "the stream has room", func() bool { return y.OutputInUse() > 0 })
	y.dial().SendRaw(fmt.Sprintf("GET %d\n", overSocketBuffers)) // and never reads
	testutil.Eventually(t, "the other waits", y.OutputContended)
	reader.Skip(3 * (overSocketBuffers + 1))
	testutil.Eventually(t, "the other has its turn", func() bool { return y.produced.Load() == 1 })
}

func TestRepliesPassAStreamThatSendsNothing(t *testing.T) {
	ping(startToy(t, wire.Limits{}).dial().Send("SPIN"))
}

func TestOutputMadeWithoutAskingIsBoundedToo(t *testing.T) {
	y := startToy(t, wire.Limits{OutputBytes: overSocketBuffers / 2, StallTime: time.Hour})
	for i := range int64(4) {
		y.dial().SendRaw(fmt.Sprintf("GRAB %d\n", overSocketBuffers)).Skip(1)
		testutil.Eventually(t, "older hoarders are closed", func() bool {
			return y.produced.Load() == i+1 && y.OutputInUse() <= overSocketBuffers
		})
	}
}
