package wire

import (
	"bufio"
	"context"
	"crypto/tls"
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
)

func (p *peer) closeWrite() *peer {
	if err := p.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		p.t.Fatal(err)
	}
	return p
}

func TestNothingFollowsTheCancelReply(t *testing.T) {
	y := startToy(t, Limits{})
	p := y.dial()
	for round := range int64(4) {
		p.send("FLOOD 7\n").expect("item").send("WAIT 7\nCANCEL 7\n")
		for _, want := range []string{"in use", "ok"} {
			line := p.line()
			for line == "item" {
				line = p.line()
			}
			if line != want {
				t.Fatalf("got %q, want %q", line, want)
			}
		}
		if got := y.released.Load(); got != round+1 {
			t.Fatalf("%d streams were released by the time of cancel %d", got, round+1)
		}
		p.ping()
	}
}

func TestClosingReleasesWaitingRequests(t *testing.T) {
	y := startToy(t, Limits{})
	y.dial().send("WAIT 1\nWAIT 2\n").ping().send("FLOOD 3\n").expect("item").Close()
	testutil.Eventually(t, "all three are released", func() bool { return y.released.Load() == 3 })
}

func TestHalfClosedClientGetsItsReplies(t *testing.T) {
	y := startToy(t, Limits{})
	p := y.dial().send("WAIT 1\nPARK\n").closeWrite()
	r := <-y.parked
	testutil.Eventually(t, "the end of input is seen", func() bool {
		r.conn.mu.Lock()
		defer r.conn.mu.Unlock()
		return r.conn.draining
	})
	answer(r, nil)
	p.expect("ok").expectClosed()
}

func TestHalfClosedClientIsNotKeptForEver(t *testing.T) {
	y := startToy(t, Limits{DrainTime: 20 * time.Millisecond})
	y.dial().send("PARK\n").closeWrite().expectClosed()
}

func TestLastReplySurvivesUnreadInput(t *testing.T) {
	p := startToy(t, Limits{Frame: 10000}).dial().send(put(50000)).expect("too large")
	if _, err := p.in.ReadByte(); err != io.EOF {
		t.Errorf("got %v, want a clean end", err)
	}
}

func TestRepliesAreNotMadeForAClientThatDoesNotRead(t *testing.T) {
	y := startToy(t, Limits{})
	p := y.dial().send(strings.Repeat("GET 1000000\n", 100) + "PARK\n")
	<-y.parked
	y.dial().ping()
	if n := y.produced.Load(); n > overSocketBuffers/1000000 {
		t.Errorf("%d replies were made", n)
	}
	if _, err := p.in.Discard(100 * 1000001); err != nil {
		t.Error(err)
	}
}

func TestPanicClosesOnlyItsConnection(t *testing.T) {
	y := startToy(t, Limits{})
	other := y.dial()
	y.dial().send("WAIT 1\nPANIC\n").expectClosed()
	y.dial().send("WAIT 1\nLATEPANIC\n").expectClosed()
	other.ping()
	testutil.Eventually(t, "both are cleaned up", func() bool { return y.released.Load() == 2 && y.dropped("panic") == 2 })
}

func TestShutdownAnswersRunningRequests(t *testing.T) {
	y := startToy(t, Limits{})
	idle, busy, stuck := y.dial().ping(), y.dial().send("WAIT 1\nPARK\n"), y.dial()
	r := <-y.parked
	stuck.send("PARK\n")
	<-y.parked

	ctx, giveUp := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() { y.Shutdown(ctx); close(stopped) }()
	idle.expect("goodbye").expectClosed()
	answer(r, nil)
	busy.expect("ok", "goodbye").expectClosed()
	giveUp()
	stuck.expectClosed() // with no goodbye: its request is in doubt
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
	if l.failures--; l.failures >= 0 {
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
	startToyOn(t, &troubledListener{Listener: listen(t), failures: 4}, Config{}).dial().ping()
}

func TestQueuedRepliesShareOneWrite(t *testing.T) {
	l := &troubledListener{Listener: listen(t)}
	y := startToyOn(t, l, Config{})
	p := y.dial().send(strings.Repeat("PARK\n", 500))
	var parked []*Request
	for range 500 {
		parked = append(parked, <-y.parked)
	}
	parked[0].conn.Post(func(*Out) {
		for _, r := range parked {
			answer(r, nil)
		}
	})
	if _, err := p.in.Discard(500 * len("ok\n")); err != nil || l.writes.Load() != 1 {
		t.Errorf("%d writes, error %v", l.writes.Load(), err)
	}
}

func TestTLS(t *testing.T) {
	donor := httptest.NewTLSServer(nil) // of a certificate, and of trust in it
	defer donor.Close()
	trust := donor.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	trust.ServerName = "127.0.0.1"
	y := startToyOn(t, listen(t), Config{TLS: donor.TLS, Limits: Limits{FrameTime: 500 * time.Millisecond}})

	silent, secured := y.connect(), tls.Client(y.connect(), trust)
	p := &peer{secured, t, bufio.NewReader(secured)}
	p.send("hello\n"+put(100000)+"GET 100000\n").expect("ok", "\x00")
	y.connect().send("hello\nPING\n").expectClosed()
	silent.expectClosed()
	p.ping()
}

func TestMetricsCountByKnownVerb(t *testing.T) {
	y := startToy(t, Limits{})
	y.dial().ping().ping().send("HOLD 999999999\nmade-up\nother\n").expect("too large", "ok", "ok")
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
			p := startToy(b, Limits{}).dial()
			requests := strings.Repeat("PING 1\n", depth)
			b.ReportAllocs()
			for done := 0; done < b.N; done += depth {
				if _, err := p.send(requests).in.Discard(depth * len("ok\n")); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
