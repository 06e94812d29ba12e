package raftfsm

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/internal/version"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

// startMember starts a peer that introduces itself as speaking up to newest.
func startMember(t *testing.T, id string, newest int) (*peer.Network, raft.Server) {
	network, target := startPeer(t, id, func(c *peer.Conn, _ byte, _ []byte) error {
		return c.SendJSON(kindReply, introduction{ID: id, Newest: newest})
	})
	return network, serverOf(target, raft.Nonvoter)
}

func TestLaterCommandIsRefusedWithTheMembersToUpgrade(t *testing.T) {
	network, self := startMember(t, "self/1", version.Newest)
	_, upgraded := startMember(t, "new/1", version.Newest)
	_, released := startMember(t, "old/1", 0)
	gone, silent := startMember(t, "down/1", version.Newest)
	gone.Close()

	members := []raft.Server{self, upgraded, released, silent}
	raised := 0
	n := &Node{version: &clusterVersion{
		self:    "self/1",
		network: network,
		servers: func() []raft.Server { return members },
		raise: func(context.Context, []raft.Server) error {
			raised++
			return nil
		},
	}}
	n.proposer = newProposer(proposerConfig{requireVersion: n.version.require})
	n.gate = newWriteGate(n.proposer.propose)
	n.version.current.Store(version.First)
	later := machine.RaiseVersion(version.Newest)

	n.version.raiseNow(t.Context())
	err := n.Do(t.Context(), later)
	if raised != 0 || err == nil || !strings.HasSuffix(err.Error(), "upgrade or remove down, old") {
		t.Errorf("raised %d times, and refused with %v", raised, err)
	}

	members = members[:2]
	n.version.raiseNow(t.Context())
	err = n.Do(t.Context(), later)
	if raised != 1 || !errors.Is(err, kverr.ErrUnavailable) {
		t.Errorf("with all upgraded: raised %d times, and refused with %v", raised, err)
	}
}
