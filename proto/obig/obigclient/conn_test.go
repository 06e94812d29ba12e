package obigclient

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/obig/textframe"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fakeNode is the node's end of a connection, played by the test.
type fakeNode struct {
	net.Conn
	t      *testing.T
	frames *textframe.Reader
}

func connect(t *testing.T, tick time.Duration) (*Conn, *fakeNode) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	defer listener.Close()
	node := make(chan *fakeNode, 1)
	go func() {
		socket, err := listener.Accept()
		if err != nil {
			return
		}
		fmt.Fprint(socket, "00ff\r\n+OK\r\n0.0.1\r\n0.0.1\r\n0.0.1\r\n")
		in := bufio.NewReader(socket)
		for range 4 {
			_, _ = in.ReadString('\n')
		}
		node <- &fakeNode{Conn: socket, t: t, frames: textframe.NewReader(in)}
	}()
	dialer, err := NewDialer([]string{listener.Addr().String()}, "", "", nil)
	testutil.Must(t, err)
	dialer.tick = tick
	t.Cleanup(dialer.Close)
	conn, err := dialer.Dial(t.Context(), 0)
	testutil.Must(t, err)
	p := <-node
	t.Cleanup(func() { p.Close() })
	return conn, p
}

// expect reads a request and returns its id.
func (p *fakeNode) expect(command string) string {
	p.t.Helper()
	frame, err := p.frames.Read()
	if err != nil || string(frame.Elements[0]) != command {
		p.t.Fatalf("got %q, %v; want %s", frame.Elements, err, command)
	}
	return string(frame.ID)
}

func (p *fakeNode) reply(id, payload string) { fmt.Fprintf(p, "@%s\r\n%s\r\n", id, payload) }

func wantOutcome(t *testing.T, call *Call, want error) {
	t.Helper()
	_, err := call.Wait(t.Context())
	if !errors.Is(err, want) || (errors.Is(err, kverr.ErrUnknown) && errors.Is(err, kverr.ErrUnavailable)) {
		t.Errorf("got %v, want %v", err, want)
	}
}

func TestRepliesFindTheirCallsInAnyOrder(t *testing.T) {
	conn, node := connect(t, time.Hour)
	first, second := conn.Start(Write, Text("SET")), conn.Start(Read, Text("GET"))
	set, get := node.expect("SET"), node.expect("GET")
	node.reply(get, "*3\r\n$1\r\na\r\n$0\r\n\r\n$-1")
	node.reply(set, "-605")
	wantOutcome(t, first, kverr.ErrCASMismatch)
	reply, err := second.Wait(t.Context())
	if e := reply.Elements; err != nil || string(e[0]) != "a" || e[1] == nil || e[2] != nil {
		t.Errorf("got %q, %v", e, err)
	}
}

func TestOnlyASentWriteIsUnknownAfterACrash(t *testing.T) {
	conn, node := connect(t, time.Hour)
	write, read := conn.Start(Write, Text("SET")), conn.Start(Read, Text("GET"))
	node.expect("SET")
	node.Close()
	wantOutcome(t, write, kverr.ErrUnknown)
	wantOutcome(t, read, kverr.ErrUnavailable)
	wantOutcome(t, conn.Start(Write, Text("SET")), kverr.ErrUnavailable)
}

func TestGoodbyeMakesUnansweredWritesSafeToResend(t *testing.T) {
	conn, node := connect(t, time.Hour)
	answered, unanswered := conn.Start(Write, Text("SET")), conn.Start(Write, Text("DEL"))
	node.reply(node.expect("SET"), ":7")
	node.expect("DEL")
	node.reply(goodbyeID, "-503")
	wantOutcome(t, answered, nil)
	wantOutcome(t, unanswered, kverr.ErrUnavailable)
}

func TestWriteGivenUpIsUnknown(t *testing.T) {
	conn, _ := connect(t, time.Hour)
	ctx, cancel := context.WithCancel(t.Context())
	call := conn.Start(Write, Text("SET"))
	cancel()
	if _, err := call.Wait(ctx); !errors.Is(err, kverr.ErrUnknown) || !errors.Is(err, context.Canceled) {
		t.Errorf("sent: %v", err)
	}
	if _, err := conn.Do(ctx, Write, Text("SET")); errors.Is(err, kverr.ErrUnknown) || !errors.Is(err, context.Canceled) {
		t.Errorf("never sent: %v", err)
	}
}

func TestDrainingConnectionWaitsForItsWrites(t *testing.T) {
	conn, node := connect(t, time.Hour)
	write, read := conn.Start(Write, Text("SET")), conn.Start(Read, Text("GET"))
	id := node.expect("SET")
	conn.Drain()
	wantOutcome(t, read, kverr.ErrUnavailable)
	node.reply(id, ":7")
	wantOutcome(t, write, nil)
}

func TestSilentNodeIsProbedThenMarkedUnhealthyThenDropped(t *testing.T) {
	conn, node := connect(t, 5*time.Millisecond)
	write := conn.Start(Write, Text("SET"))
	node.expect("SET")
	node.expect("WATCHED")
	<-conn.Unhealthy()
	wantOutcome(t, write, kverr.ErrUnknown)
}

// flood sends a stream several times what it may queue.
func flood(node *fakeNode, id string) (items int) {
	const size = 64 << 10
	item := fmt.Sprintf("*1\r\n$%d\r\n%s", size, strings.Repeat("x", size))
	for ; items < 3*maxQueued/size; items++ {
		node.reply(id, item)
	}
	node.reply(id, "+OK")
	return items
}

func drain(ctx context.Context, stream *Stream) (items int, err error) {
	for ; ; items++ {
		if _, err := stream.Next(ctx); err != nil {
			return items, err
		}
	}
}

func TestFullStreamIsCancelledAndKeepsWhatItHas(t *testing.T) {
	conn, node := connect(t, time.Hour)
	stream := conn.Open(Drop, Text("WATCH"))
	sent := flood(node, node.expect("WATCH"))
	node.expect("CANCEL")
	if got, err := drain(t.Context(), stream); !errors.Is(err, ErrOverflow) || got == 0 || got > sent/2 {
		t.Errorf("got %d of %d items, then %v", got, sent, err)
	}
}

func TestPausedStreamLosesNothingAndLetsACallThrough(t *testing.T) {
	conn, node := connect(t, time.Hour)
	stream := conn.Open(Pause, Text("WALK"))
	id := node.expect("WALK")
	sent := make(chan int, 1)
	go func() { sent <- flood(node, id) }()
	testutil.Eventually(t, "the reader pauses", func() bool {
		conn.mu.Lock()
		defer conn.mu.Unlock()
		return conn.paused
	})
	call := conn.Start(Read, Text("GET"))
	want := <-sent
	node.reply(node.expect("GET"), "+OK")
	wantOutcome(t, call, nil)
	if got, err := drain(t.Context(), stream); !errors.Is(err, io.EOF) || got != want {
		t.Errorf("got %d of %d items, then %v", got, want, err)
	}
}

func TestProbeTellsOnlyEarlierWatchesHowFarTheyAre(t *testing.T) {
	conn, node := connect(t, 20*time.Millisecond)
	earlier := conn.Open(Drop, Text("WATCH"))
	node.expect("WATCH")
	probe := node.expect("WATCHED")
	later := conn.Open(Drop, Text("WATCH"))
	node.reply(probe, ":900")
	node.reply(node.expect("WATCH"), "-503")
	if _, err := later.Next(t.Context()); !errors.Is(err, kverr.ErrUnavailable) || earlier.Watched() != 900 || later.Watched() != 0 {
		t.Errorf("watched %d and %d, error %v", earlier.Watched(), later.Watched(), err)
	}
}
