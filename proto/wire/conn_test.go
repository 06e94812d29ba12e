package wire_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
)

func TestNothingFollowsTheCancelReply(t *testing.T) {
	y := startToy(t, wire.Limits{})
	p := y.dial()
	for round := range int64(4) {
		p.Ask("FLOOD 7", "item").Send("WAIT 7", "CANCEL 7")
		for _, want := range []string{"in use", "ok"} {
			line := p.Reply()
			for line == "item" {
				line = p.Reply()
			}
			if line != want {
				t.Fatalf("got %q, want %q", line, want)
			}
		}
		if got := y.released.Load(); got != round+1 {
			t.Fatalf("%d streams were released by the time of cancel %d", got, round+1)
		}
		ping(p)
	}
}

func TestClosingReleasesWaitingRequests(t *testing.T) {
	y := startToy(t, wire.Limits{})
	ping(y.dial().Send("WAIT 1", "WAIT 2")).Ask("FLOOD 3", "item").Close()
	testutil.Eventually(t, "all three are released", func() bool { return y.released.Load() == 3 })
}

func TestHalfClosedClientGetsItsReplies(t *testing.T) {
	y := startToy(t, wire.Limits{})
	p := y.dial().Send("WAIT 1", "PARK").EndInput()
	r := <-y.parked
	testutil.Eventually(t, "the end of input is seen", r.Conn().Draining)
	answer(r, nil)
	p.Expect("ok").ExpectClosed()
}

func TestHalfClosedClientIsNotKeptForEver(t *testing.T) {
	y := startToy(t, wire.Limits{DrainTime: 20 * time.Millisecond})
	y.dial().Send("PARK").EndInput().ExpectClosed()
}

func TestLastReplySurvivesUnreadInput(t *testing.T) {
	p := startToy(t, wire.Limits{Frame: 10000}).dial().SendRaw(put(50000)).Expect("too large...")
	if _, err := p.In.ReadByte(); !errors.Is(err, io.EOF) {
		t.Errorf("got %v, want a clean end", err)
	}
}

func TestRepliesAreNotMadeForAClientThatDoesNotRead(t *testing.T) {
	y := startToy(t, wire.Limits{})
	p := y.dial().SendRaw(strings.Repeat("GET 1000000\n", 100) + "PARK\n")
	<-y.parked
	ping(y.dial())
	if n := y.produced.Load(); n > overSocketBuffers/1000000 {
		t.Errorf("%d replies were made", n)
	}
	p.Skip(100 * 1000001)
}

func TestPanicClosesOnlyItsConnection(t *testing.T) {
	y := startToy(t, wire.Limits{})
	other := y.dial()
	y.dial().Send("WAIT 1", "PANIC").ExpectClosed()
	y.dial().Send("WAIT 1", "LATEPANIC").ExpectClosed()
	ping(other)
	testutil.Eventually(t, "both are cleaned up", func() bool { return y.released.Load() == 2 && y.dropped("panic") == 2 })
}

func TestShutdownAnswersRunningRequests(t *testing.T) {
	y := startToy(t, wire.Limits{})
	idle := ping(y.dial())
	busy := y.dial().Send("WAIT 1", "PARK")
	stuck := y.dial()
	r := <-y.parked
	stuck.Send("PARK")
	<-y.parked

	ctx, giveUp := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		y.Shutdown(ctx)
		close(stopped)
	}()
	idle.Expect("goodbye").ExpectClosed()
	answer(r, nil)
	busy.Expect("ok", "goodbye").ExpectClosed()
	giveUp()
	stuck.ExpectClosed() // with no goodbye: its request is in doubt
	<-stopped
}

// troubledListener fails its first accepts, and counts the writes to its connections.
type troubledListener struct {
	net.Listener
	failures int
	writes   atomic.Int64
}

type countedConn struct {
	net.Conn
	writes *atomic.Int64
}

func (l *troubledListener) Accept() (net.Conn, error) {
	if l.failures > 0 {
		l.failures--
		return nil, &net.OpError{Op: "accept", Err: syscall.EMFILE}
	}
	c, err := l.Listener.Accept()
	return countedConn{c, &l.writes}, err
}

func (c countedConn) Write(b []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(b)
}

func TestAcceptSurvivesRunningOutOfDescriptors(t *testing.T) {
	y := startToyOn(t, &troubledListener{Listener: listen(t), failures: 4}, wire.Config{})
	ping(y.dial())
}

func TestQueuedRepliesShareOneWrite(t *testing.T) {
	l := &troubledListener{Listener: listen(t)}
	y := startToyOn(t, l, wire.Config{Limits: wire.Limits{TurnTime: time.Hour}})
	p := y.dial().SendRaw(strings.Repeat("PARK\n", 500))
	var parked []*wire.Request
	for range 500 {
		parked = append(parked, <-y.parked)
	}
	parked[0].Conn().Post(func(*wire.Out) {
		for _, r := range parked {
			answer(r, nil)
		}
	})
	p.Skip(500 * len("ok\n"))
	if n := l.writes.Load(); n != 1 {
		t.Errorf("%d writes", n)
	}
}

func TestTLS(t *testing.T) {
	donor := httptest.NewTLSServer(nil) // of a certificate, and of trust in it
	defer donor.Close()
	trust := donor.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	trust.ServerName = "127.0.0.1"
	y := startToyOn(t, listen(t), wire.Config{TLS: donor.TLS, Limits: wire.Limits{FrameTime: 500 * time.Millisecond}})

	silent := y.connect()
	p := wiretest.NewPeer(t, tls.Client(wiretest.Dial(t, y.addr), trust), lines)
	p.SendRaw("hello\n"+put(100000)+"GET 100000\n").Expect("ok", "\x00...")
	y.connect().Send("hello", "PING").ExpectClosed()
	silent.ExpectClosed()
	ping(p)
}

func TestMetricsCountByKnownVerb(t *testing.T) {
	y := startToy(t, wire.Limits{})
	p := y.dial()
	ping(p)
	ping(p)
	p.Send("HOLD 999999999", "made-up", "other").Expect("too large...", "ok", "ok")
	for _, want := range []struct {
		name, label string
		n           int
	}{
		{"kvd_requests_total", "PING", 2},
		{"kvd_requests_total", "unknown", 2},
		{"kvd_requests_total", "made-up", 0},
		{"kvd_request_errors_total", "HOLD", 1},
		{"kvd_request_errors_total", "toy", 1},
		{"kvd_request_duration_seconds", "toy", 5},
		{"kvd_connections", "toy", 1},
	} {
		if got := y.metric(want.name, want.label); got != want.n {
			t.Errorf("%s{%s} = %d, want %d", want.name, want.label, got, want.n)
		}
	}
}

func BenchmarkRequest(b *testing.B) {
	for _, depth := range []int{1, 1000} {
		b.Run(fmt.Sprint("pipeline=", depth), func(b *testing.B) {
			p := startToy(b, wire.Limits{}).dial()
			requests := bytes.Repeat([]byte("PING 1\n"), depth)
			b.ReportAllocs()
			for done := 0; done < b.N; done += depth {
				p.SendBytes(requests).Skip(depth * len("ok\n"))
			}
		})
	}
}
