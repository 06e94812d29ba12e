// Package wiretest serves a protocol on loopback for the length of a test, and
// provides the scripted client, Peer, that talks to it.
//
// The package is a part of the kvd server and no supported API.
package wiretest

import (
	"context"
	"log/slog"
	"net"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/proto/wire"
)

// Serve starts a server for p and returns its address. Unless cfg has a logger
// of its own, a panic that the server confines to a connection fails the test.
func Serve(t testing.TB, cfg wire.Config, p wire.Protocol) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	if cfg.Log == nil {
		onlyErrors := &slog.HandlerOptions{Level: slog.LevelError}
		cfg.Log = slog.New(slog.NewTextHandler(failer{t}, onlyErrors))
	}
	s := wire.NewServer(cfg)
	s.Serve(l, p)
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		s.Shutdown(ended)
	})
	return l.Addr().String()
}

// Dial connects to addr. The connection times out rather than hang the test,
// and is closed with it.
func Dial(t testing.TB, addr string) *net.TCPConn {
	t.Helper()
	c, err := net.Dial("tcp", addr)
	testutil.Must(t, err)
	t.Cleanup(func() { c.Close() })
	testutil.Must(t, c.SetDeadline(time.Now().Add(testutil.Patience)))
	return c.(*net.TCPConn)
}

// failer is a log output that fails the test.
type failer struct{ t testing.TB }

func (f failer) Write(line []byte) (int, error) {
	f.t.Errorf("the server logged: %s", line)
	return len(line), nil
}
