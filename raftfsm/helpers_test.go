package raftfsm

import (
	"net"
	"testing"

	"github.com/hashicorp/raft"
	"go.uber.org/goleak"

	"kvd/internal/testutil"
	"kvd/raftfsm/peer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// startPeer starts a member of a test cluster on a loopback port. A peer that
// only makes calls has a nil handler.
func startPeer(t *testing.T, id string, handle requestHandler) (*peer.Network, peer.Target) {
	t.Helper()
	listener := testutil.Value(net.Listen("tcp", "127.0.0.1:0"))
	target := peer.Target{ID: id, Addr: listener.Addr().String()}
	network := testutil.Value(peer.Start(peer.Config{
		Listener: listener,
		ID:       id,
		Addr:     target.Addr,
		Serve:    func(c *peer.Conn) { serveRequests(c, handle) },
	}))
	t.Cleanup(network.Close)
	network.SetCluster("test")
	return network, target
}

func serverOf(target peer.Target, suffrage raft.ServerSuffrage) raft.Server {
	return raft.Server{
		Suffrage: suffrage,
		ID:       raft.ServerID(target.ID),
		Address:  raft.ServerAddress(target.Addr),
	}
}

// drain returns what a channel holds now.
func drain[T any](c <-chan T) []T {
	var values []T
	for len(c) > 0 {
		values = append(values, <-c)
	}
	return values
}

// receive returns the next value of a channel, or ends the test if none comes.
func receive[T any](t *testing.T, what string, c <-chan T) T {
	t.Helper()
	testutil.Eventually(t, what, func() bool { return len(c) > 0 })
	return <-c
}
