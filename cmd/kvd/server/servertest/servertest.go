// Package servertest runs whole nodes inside a test, on loopback ports that the
// system picks. It is a part of the kvd server and no supported API.
package servertest

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"kvd/cmd/kvd/server"
	"kvd/internal/testutil"
)

// Options are those of a node in dir that speaks doozer 0.8 and obigstore.
func Options(dir string) server.Options {
	o := server.DefaultOptions()
	o.Data = dir
	o.Addrs[server.Doozer] = server.Off
	o.Addrs[server.HTTP] = server.Off
	o.Addrs[server.Doozer08] = ":0"
	o.Addrs[server.Obig] = ":0"
	o.Addrs[server.Peer] = ":0"
	return o
}

// Launch starts a node, for the caller to stop, and waits until it is ready.
func Launch(o server.Options) (*server.Server, error) {
	fatal := func(err error) { panic(err) }
	s, err := server.Start(context.Background(), o, slog.New(slog.DiscardHandler), fatal)
	if err != nil {
		return nil, err
	}
	select {
	case <-s.Service().Ready():
		return s, nil
	case <-time.After(testutil.Patience):
		return nil, errors.Join(errors.New("the node did not become ready"), s.Stop())
	}
}

// Start runs a node until the test ends. adjust may change its Options.
func Start(t testing.TB, adjust ...func(*server.Options)) *server.Server {
	t.Helper()
	o := Options(t.TempDir())
	for _, change := range adjust {
		change(&o)
	}
	s, err := Launch(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Stop(); err != nil {
			t.Error(err)
		}
	})
	return s
}
