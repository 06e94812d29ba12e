package wire

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// toy serves lines of "VERB N", with a verb for each thing that a real protocol does.
type toy struct {
	*Server
	t        testing.TB
	addr     string
	registry *prometheus.Registry
	parked   chan *Request // by PARK, for the test to answer
	produced atomic.Int64  // large replies
	released atomic.Int64  // waits and handles
}

func listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func startToy(t testing.TB, l Limits) *toy { return startToyOn(t, listen(t), Config{Limits: l}) }

func startToyOn(t testing.TB, l net.Listener, cfg Config) *toy {
	y := &toy{t: t, addr: l.Addr().String(), registry: prometheus.NewRegistry(), parked: make(chan *Request, 1<<16)}
	cfg.Metrics = y.registry
	y.Server = NewServer(cfg)
	y.Serve(l, Protocol{Name: "toy", Verbs: []string{"PING", "HOLD"}, Serve: y.serve})
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		y.Shutdown(ended)
		if in, out, held := y.input.inUse(), y.output.inUse(), y.held.inUse(); in != 0 || out != 0 || held != 0 {
			t.Errorf("bytes still lent after shutdown: input %d, output %d, held %d", in, out, held)
		}
	})
	return y
}

func answer(r *Request, err error) {
	r.Post(func(out *Out) {
		if err != nil {
			out.Buf = fmt.Appendln(out.Buf, err)
		} else {
			out.Buf = append(out.Buf, "ok\n"...)
		}
		r.Finish(err != nil)
	})
}

func (y *toy) serve(c *Conn) error {
	if _, err := c.ReadLine(10); err != nil { // the handshake
		return err
	}
	c.SetGoodbye("goodbye\n")
	handles := NewHandles(c, func(int) { y.released.Add(1) })
	for {
		if err := c.NextFrame(); err != nil {
			return err
		}
		line, err := c.ReadLine(20000)
		verb, arg, _ := strings.Cut(string(line), " ")
		n, _ := strconv.Atoi(arg)
		if verb == "PUT" {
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

func (y *toy) handle(c *Conn, r *Request, handles *Handles[int], verb string, n int) {
	tag := Tag{Number: uint64(n)}
	switch verb {
	case "PARK":
		y.parked <- r
	case "GET", "GRAB": // n bytes, with and without asking for room
		r.Post(func(out *Out) {
			if verb == "GRAB" || out.Room(n+1) {
				y.produced.Add(1)
				out.Buf = append(append(out.Buf, make([]byte, n)...), '\n')
				r.Finish(false)
			}
		})
	case "WAIT", "FLOOD":
		if !r.Claim(tag) {
			answer(r, errors.New("in use"))
		} else if err := r.Wait(); err != nil {
			answer(r, err)
		} else if r.OnEnd(func() { y.released.Add(1) }); verb == "FLOOD" {
			r.Stream(func(out *Out) bool {
				for !out.Full() {
					out.Buf = append(out.Buf, "item\n"...)
				}
				return true
			})()
		}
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
		r.Post(func(*Out) { panic("in the writer") })
	default:
		answer(r, nil)
	}
}

type peer struct {
	net.Conn
	t  testing.TB
	in *bufio.Reader
}

// connect dials without shaking hands.
func (y *toy) connect() *peer {
	c, err := net.Dial("tcp", y.addr)
	if err != nil {
		y.t.Fatal(err)
	}
	y.t.Cleanup(func() { c.Close() })
	if err := c.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		y.t.Fatal(err)
	}
	return &peer{c, y.t, bufio.NewReader(c)}
}

func (y *toy) dial() *peer { return y.connect().send("hello\n") }

func (p *peer) send(text string) *peer {
	p.t.Helper()
	if _, err := io.WriteString(p, text); err != nil {
		p.t.Fatal(err)
	}
	return p
}

func (p *peer) line() string {
	p.t.Helper()
	line, err := p.in.ReadString('\n')
	if err != nil {
		p.t.Fatalf("no reply: %v", err)
	}
	return line[:len(line)-1]
}

// expect reads one reply for each prefix.
func (p *peer) expect(prefixes ...string) *peer {
	p.t.Helper()
	for _, prefix := range prefixes {
		if got := p.line(); !strings.HasPrefix(got, prefix) {
			p.t.Fatalf("got %.80q, want %q", got, prefix)
		}
	}
	return p
}

func (p *peer) ping() *peer { p.t.Helper(); return p.send("PING\n").expect("ok") }

func (p *peer) expectClosed() {
	p.t.Helper()
	b, err := p.in.ReadByte()
	if timeout, ok := errors.AsType[net.Error](err); err == nil || ok && timeout.Timeout() {
		p.t.Fatalf("the connection is open: read %q, %v", b, err)
	}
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
