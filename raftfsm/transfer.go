package raftfsm

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
)

// catchUpPoll is how often a transfer looks whether its target has the whole log.
const catchUpPoll = time.Millisecond

// handOver implements Node.HandOver.
func (m *membership) handOver(ctx context.Context) error {
	if !m.raft.leadsVoters() {
		return nil
	}
	return m.transferTo(ctx, "")
}

// transferTo passes leadership to the named voter, or to any if name is empty.
//
// It does not use raft's own transfer. If the target stops answering, that one can
// block for good with a flag set that refuses every write, also in later terms.
// Here each step has a deadline, and writes resume whatever happens.
func (m *membership) transferTo(ctx context.Context, name string) error {
	view := m.leadership.current()
	target := m.chooseSuccessor(name)
	if target.ID == "" {
		return errors.New("no such voter is within reach of the leader")
	}
	// Writes go on until the target has shown that it keeps up and that its disk works.
	if err := m.bringUpToDate(ctx, view, target); err != nil {
		return err
	}
	resume, ok := m.raft.pauseEntries()
	if !ok {
		return errors.New("leadership transfer: another one is under way")
	}
	err := m.bringUpToDate(ctx, view, target)
	if err == nil {
		err = m.yieldTo(ctx, view, target)
	}
	resume()
	if err != nil {
		return err
	}
	return m.awaitSuccessor(ctx, name)
}

// bringUpToDate logs an entry, and waits until the target has acknowledged it.
func (m *membership) bringUpToDate(ctx context.Context, view *leaderView, target raft.Server) error {
	ctx, cancel := context.WithTimeout(ctx, m.transferStepTime())
	defer cancel()
	future := m.raft.Apply(leaderEntry(m.version(), view.term, machine.Noop{}), enqueueTime)
	if err := m.raft.await(ctx, future); err != nil {
		if ctx.Err() != nil {
			return errors.New("leadership transfer: the log is too busy or too slow; try again")
		}
		return fmt.Errorf("leadership transfer: %w", err)
	}
	for m.followers.acknowledged(target.ID) < future.Index() {
		if err := sleep(ctx, catchUpPoll); err != nil {
			return fmt.Errorf("leadership transfer: %s does not keep up with the log", nameOf(target))
		}
	}
	return nil
}

// yieldTo has the target start an election, and waits until that has ended this node's term.
func (m *membership) yieldTo(ctx context.Context, view *leaderView, target raft.Server) error {
	err := call(m.network, targetOf(target.ID, target.Address), m.cfg.callTime(),
		kindTimeoutNow, timeoutNowRequest(), nil)
	if err != nil {
		return fmt.Errorf("leadership transfer: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, m.transferStepTime())
	defer cancel()
	select {
	case <-view.ended:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("leadership transfer: %s did not take over", nameOf(target))
	}
}

// awaitSuccessor waits until the named node leads, or any other if name is empty.
func (m *membership) awaitSuccessor(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, m.transferStepTime())
	defer cancel()
	for {
		view := m.leadership.current()
		leader := datadir.NameOf(view.leader.ID)
		if leader != "" && leader != m.cfg.Name && (name == "" || leader == name) {
			return nil
		}
		select {
		case <-view.ended:
		case <-ctx.Done():
			return errors.New("leadership transfer: the election had another result")
		}
	}
}

// transferStepTime bounds each step of a transfer. A step may take a round trip and a sync.
func (m *membership) transferStepTime() time.Duration { return m.cfg.callTime() + time.Second }

// timeoutNowRequest returns the request that makes a node start an election at once.
func timeoutNowRequest() *raft.TimeoutNowRequest {
	header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}
	return &raft.TimeoutNowRequest{RPCHeader: header}
}

// chooseSuccessor returns the named voter, or the one with the longest log if
// name is empty. It considers only voters that answer, and may return zero.
func (m *membership) chooseSuccessor(name string) raft.Server {
	var best raft.Server
	for _, s := range m.reachableVoters() {
		if name != "" && name != nameOf(s) {
			continue
		}
		if best.ID == "" || m.followers.acknowledged(s.ID) > m.followers.acknowledged(best.ID) {
			best = s
		}
	}
	return best
}
