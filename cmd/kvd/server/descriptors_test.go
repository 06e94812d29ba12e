package server

import (
	"io"
	"log/slog"
	"net"
	"testing"
	"time"

	"kvd/internal/testutil"
)

// oneStranger is a strangerHost with a single connection.
type oneStranger struct {
	conn net.Conn // nil once it is closed
	idle time.Duration
}

func (h *oneStranger) LongestIdle() (time.Duration, bool) { return h.idle, h.conn != nil }

func (h *oneStranger) CloseIdlest() bool {
	h.conn.Close()
	h.conn = nil
	return true
}

func TestANewSocketTakesTheDescriptorOfTheIdlestStranger(t *testing.T) {
	l := &sparingListener{
		Listener:  testutil.Value(net.Listen("tcp", "127.0.0.1:0")),
		strangers: &strangers{},
		log:       slog.New(slog.DiscardHandler),
	}
	defer l.Close()
	connect := func() (client, server net.Conn) {
		client = testutil.Value(net.Dial("tcp", l.Addr().String()))
		server = testutil.Value(l.Accept())
		t.Cleanup(func() {
			client.Close()
			server.Close()
		})
		return client, server
	}
	if _, alone := connect(); l.displaceStranger(alone) != nil {
		t.Error("a socket was kept although no stranger gave way")
	}

	recent, idlest := &oneStranger{idle: time.Second}, &oneStranger{idle: time.Hour}
	for _, host := range []*oneStranger{idlest, recent} {
		_, host.conn = connect()
		l.strangers.add(host)
	}
	client, server := connect()
	moved := l.displaceStranger(server)
	if moved == nil || idlest.conn != nil || recent.conn == nil {
		t.Fatalf("moved: %v; idlest: %v; recent: %v", moved, idlest.conn, recent.conn)
	}
	testutil.Value(io.WriteString(moved, "hello"))
	moved.Close()
	if got := testutil.Value(io.ReadAll(client)); string(got) != "hello" {
		t.Errorf("the client read %q", got)
	}
}
