package raftfsm

import (
	"context"
	"errors"
	"fmt"

	"github.com/hashicorp/raft"
)

// transferTime bounds a transfer of leadership, the wait for a successor included.
const transferTime = 5 * DefaultElectionTimeout

// handOver implements Node.HandOver.
func (m *membership) handOver(ctx context.Context) error {
	if !m.raft.leadsVoters() {
		return nil
	}
	return m.transferTo(ctx, "")
}

// transferTo passes leadership to the named voter, or to any if name is empty.
func (m *membership) transferTo(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, transferTime)
	defer cancel()
	target := m.chooseSuccessor(name)
	if target.ID == "" {
		return errors.New("no such voter is within reach of the leader")
	}
	future := m.raft.LeadershipTransferToServer(target.ID, target.Address)
	if err := m.raft.await(ctx, future); err != nil {
		return fmt.Errorf("leadership transfer: %w", err)
	}
	// Raft's future succeeds on any loss of leadership, also if nobody took over.
	for {
		view := m.leadership.current()
		if view.leader.ID != "" && view.leader.ID != m.raft.self {
			return nil
		}
		select {
		case <-view.ended:
		case <-ctx.Done():
			return errors.New("leadership transfer: no other node took over")
		}
	}
}

// chooseSuccessor returns the named voter, or the one with the longest log if
// name is empty. It considers only voters that answer, and may return zero.
func (m *membership) chooseSuccessor(name string) raft.Server {
	var best raft.Server
	for _, s := range m.reachableVoters() {
		if name != "" && name != nameOf(s) {
			continue
		}
		if best.ID == "" || m.followers.get(s.ID).index > m.followers.get(best.ID).index {
			best = s
		}
	}
	return best
}
