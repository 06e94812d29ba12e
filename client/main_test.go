package client_test

import (
	"bytes"
	"errors"
	"io"
	"log"
	"net"
	"os"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"kvd/client"
	"kvd/cmd/kvd/server"
	"kvd/cmd/kvd/server/servertest"
	"kvd/internal/testutil"
)

// TestMain starts the node that the examples find in KVD_ADDR.
func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "kvd-client-")
	if err != nil {
		log.Fatal(err)
	}
	node, err := servertest.Launch(servertest.Options(dir))
	if err != nil {
		log.Fatal(err)
	}
	os.Setenv("KVD_ADDR", node.Addr(server.Obig))
	code := m.Run()
	stopErr := node.Stop()
	removeErr := os.RemoveAll(dir)
	if err := errors.Join(stopErr, removeErr, goleak.Find()); err != nil {
		log.Fatal(err)
	}
	os.Exit(code)
}

// ownNode returns the address of a node that is the test's alone.
func ownNode(t testing.TB, adjust ...func(*server.Options)) string {
	return servertest.Start(t, adjust...).Addr(server.Obig)
}

func dial(t testing.TB, addrs ...string) *client.Client {
	t.Helper()
	c, err := client.Dial(t.Context(), client.Config{Addrs: addrs})
	testutil.Must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func errOf[T any](_ T, err error) error { return err }

func set(t testing.TB, c *client.Client, path, value string) int64 {
	t.Helper()
	cas, err := c.Set(t.Context(), path, client.Any, []byte(value))
	testutil.Must(t, err)
	return cas
}

// relay stands for a node that can fail while the real one behind it lives on.
type relay struct {
	listener net.Listener
	running  sync.WaitGroup

	mu           sync.Mutex
	clients      []net.Conn
	nodes        []net.Conn
	mute, frozen bool
	sent         []byte // by the clients
}

func newRelay(t *testing.T, target string) *relay {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	r := &relay{listener: listener}
	r.running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				near.Close()
				continue
			}
			r.mu.Lock()
			r.clients, r.nodes = append(r.clients, near), append(r.nodes, far)
			r.mu.Unlock()
			r.running.Go(func() { _, _ = io.Copy(relayEnd{relay: r, to: far, toNode: true}, near) })
			r.running.Go(func() { _, _ = io.Copy(relayEnd{relay: r, to: near}, far) })
		}
	})
	t.Cleanup(func() {
		r.crash()
		r.change(func() { closeAll(r.nodes) })
		r.running.Wait()
	})
	return r
}

type relayEnd struct {
	*relay
	to     net.Conn
	toNode bool
}

func (e relayEnd) Write(data []byte) (int, error) {
	e.mu.Lock()
	drop := e.frozen || (e.mute && !e.toNode)
	e.mu.Unlock()
	if drop {
		return len(data), nil
	}
	n, err := e.to.Write(data)
	if e.toNode {
		e.change(func() { e.sent = append(e.sent, data...) })
	}
	return n, err
}

func (r *relay) addr() string { return r.listener.Addr().String() }

func (r *relay) change(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

// dropReplies lets requests through, and nothing back.
func (r *relay) dropReplies() { r.change(func() { r.mute = true }) }

// freeze lets nothing through, and closes nothing.
func (r *relay) freeze() { r.change(func() { r.frozen = true }) }

// crash drops the clients and refuses new ones. As after a real crash, the
// cluster does not learn of it at once.
func (r *relay) crash() {
	r.listener.Close()
	r.change(func() { closeAll(r.clients) })
}

// awaitRequest waits until a command has been passed on to the node count times.
func (r *relay) awaitRequest(t *testing.T, command string, count int) {
	t.Helper()
	testutil.Eventually(t, command+" is sent", func() (sent bool) {
		r.change(func() { sent = bytes.Count(r.sent, []byte("\n"+command+"\r")) >= count })
		return sent
	})
}

func closeAll(conns []net.Conn) {
	for _, conn := range conns {
		conn.Close()
	}
}
