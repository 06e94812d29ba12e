package wire_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const lines = wiretest.Lines("\n")

// toy serves lines of "VERB N", with a verb for each thing that a real protocol does.
type toy struct {
	*wire.Server
	t        testing.TB
	addr     string
	registry *prometheus.Registry
	parked   chan *wire.Request // by PARK, for the test to answer
	produced atomic.Int64       // large replies
	released atomic.Int64       // waits and handles
}

func listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func startToy(t testing.TB, l wire.Limits) *toy {
	return startToyOn(t, listen(t), wire.Config{Limits: l})
}

func startToyOn(t testing.TB, l net.Listener, cfg wire.Config) *toy {
	y := &toy{
		t:        t,
		addr:     l.Addr().String(),
		registry: prometheus.NewRegistry(),
		parked:   make(chan *wire.Request, 1<<16),
	}
	cfg.Metrics = y.registry
	y.Server = wire.NewServer(cfg)
	y.Serve(l, wire.Protocol{Name: "toy", Verbs: []string{"PING", "HOLD"}, Serve: y.serve})
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		y.Shutdown(ended)
		in, out, held := y.InputInUse(), y.OutputInUse(), y.HeldInUse()
		if in != 0 || out != 0 || held != 0 {
			t.Errorf("bytes still lent after shutdown: input %d, output %d, held %d", in, out, held)
		}
	})
	return y
}

func answer(r *wire.Request, err error) {
	r.Post(func(out *wire.Out) {
		if err != nil {
			out.Buf = fmt.Appendln(out.Buf, err)
		} else {
			out.Buf = append(out.Buf, "ok\n"...)
		}
		r.Finish(err != nil)
	})
}

func (y *toy) serve(c *wire.Conn) error {
	if _, err := c.ReadLine(10); err != nil { // the handshake
		return err
	}
	c.SetGoodbye("goodbye\n")
	handles := wire.NewHandles(c, func(int) { y.released.Add(1) })
	for {
		if err := c.NextFrame(); err != nil {
			return err
		}
		line, err := c.ReadLine(20000)
		verb, arg, _ := strings.Cut(string(line), " ")
		n, _ := strconv.Atoi(arg)
		if verb == "PUT" || verb == "WRITE" {
			_, err = c.Next(n)
		}
		if err != nil {
			c.Send(err.Error() + "\n")
			return err
		}
		r, err := c.Begin(verb)
		if err != nil {
			return err
		}
		y.handle(c, r, handles, verb, n)
	}
}

// flood is a stream that always has more.
func flood(out *wire.Out) (more bool) {
	for !out.Full() {
		out.Buf = append(out.Buf, "item\n"...)
	}
	return true
}

func (y *toy) handle(c *wire.Conn, r *wire.Request, handles *wire.Handles[int], verb string, n int) {
	tag := wire.Tag{Number: uint64(n)}
	if verb != "KNOCK" { // which stands for a request that needs no right
		c.Recognize()
	}
	switch verb {
	case "WRITE":
		if err := r.PaceWrite(0); err == nil {
			y.parked <- r
		}
	case "PARK":
		y.parked <- r
	case "GET", "GRAB": // n bytes, with and without asking for room
		r.Post(func(out *wire.Out) {
			if verb == "GRAB" || out.Room(n+1) {
				y.produced.Add(1)
				out.Buf = append(append(out.Buf, make([]byte, n)...), '\n')
				r.Finish(false)
			}
		})
	case "WAIT", "FLOOD":
		claimed := r.Claim(tag)
		if !claimed {
			answer(r, errors.New("in use"))
			return
		}
		if err := r.Wait(); err != nil {
			answer(r, err)
			return
		}
		r.OnEnd(func() { y.released.Add(1) })
		if verb == "FLOOD" {
			wake := r.Stream(flood)
			wake()
		}
	case "SPIN": // a stream that never finds anything to send
		wake := r.Stream(func(*wire.Out) (more bool) { return true })
		wake()
	case "LIST": // three values of n bytes
		left := 3
		wake := r.Stream(func(out *wire.Out) (more bool) {
			if out.Room(n + 1) {
				out.Buf = append(append(out.Buf, make([]byte, n)...), '\n')
				left--
			}
			if left == 0 {
				r.Finish(false)
			}
			return left > 0
		})
		wake()
	case "CANCEL":
		c.Cancel(tag)
		answer(r, nil)
	case "OPEN":
		_, err := handles.Add(n)
		answer(r, err)
	case "SHUT":
		handles.Remove(int64(n))
		answer(r, nil)
	case "HOLD":
		answer(r, c.Hold(n))
	case "PANIC":
		panic("in the reader")
	case "LATEPANIC":
		r.Post(func(*wire.Out) { panic("in the writer") })
	default:
		answer(r, nil)
	}
}

// connect dials without shaking hands.
func (y *toy) connect() *wiretest.Peer { return wiretest.Connect(y.t, y.addr, lines) }

func (y *toy) dial() *wiretest.Peer { return y.connect().Send("hello") }

// ping checks that the peer's connection is served.
func ping(p *wiretest.Peer) *wiretest.Peer {
	p.T.Helper()
	return p.Ask("PING", "ok")
}

// metric sums the series of a family that have a label with the given value.
func (y *toy) metric(name, labelValue string) (sum int) {
	families, err := y.registry.Gather()
	if err != nil {
		y.t.Fatal(err)
	}
	for _, f := range families {
		for _, m := range f.Metric {
			for _, l := range m.Label {
				if f.GetName() == name && l.GetValue() == labelValue {
					sum += int(m.Counter.GetValue()+m.Gauge.GetValue()) + int(m.Histogram.GetSampleCount())
				}
			}
		}
	}
	return sum
}

func (y *toy) dropped(reason string) int { return y.metric("kvd_connections_dropped_total", reason) }
