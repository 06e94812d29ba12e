package raftfsm

import (
	"errors"
	"os"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/peer"
)

// sendHeartbeat closes all connections to a follower that does not answer in
// time, or an append to it would wait out the much longer appendTime. It spares
// a follower that is taking a snapshot or a long append, since that would end too.
func (t *transport) sendHeartbeat(
	to peer.Target, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) error {
	if pulses := t.pulses.recent(to.ID); pulses != nil {
		return t.sendHeartbeatOnBusyLink(to, pulses, *req, resp)
	}
	err := t.sendAppend(to, t.controlTime, req, resp)
	timedOut := errors.Is(err, os.ErrDeadlineExceeded)
	isBusy := t.followers.get(raft.ServerID(to.ID)).installing || t.pulses.recent(to.ID) != nil
	if timedOut && !isBusy {
		t.network.Drop(to.ID)
	}
	return err
}

// sendHeartbeatOnBusyLink takes a pulse for the answer. On a thin link a heartbeat
// waits behind the long message that fills it, and the leader would lose its lease
// although the follower hears it all the time. The lease only makes a leader step
// down: no read or write relies on it.
func (t *transport) sendHeartbeatOnBusyLink(
	to peer.Target, pulses <-chan struct{},
	req raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) error {
	if t.diskFrozen() {
		return errDiskFrozen
	}
	var answer raft.AppendEntriesResponse
	answered := make(chan error, 1)
	// Nobody waits for this goroutine. It ends with its request, or with the network.
	go func() { answered <- t.sendAppend(to, t.controlTime, &req, &answer) }()
	select {
	case err := <-answered:
		*resp = answer
		return err
	case <-pulses:
		*resp = raft.AppendEntriesResponse{Term: req.Term, Success: true}
		return nil
	}
}

// pulseTable records which nodes are taking a long message from this one. See package peer.
type pulseTable struct {
	mu    sync.Mutex
	nodes map[string]pulseState
}

type pulseState struct {
	last time.Time
	wake chan struct{}
}

func (p *pulseTable) note(id string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.nodes == nil {
		p.nodes = map[string]pulseState{}
	}
	state := p.nodes[id]
	if state.wake == nil {
		state.wake = make(chan struct{}, 1)
	}
	state.last = time.Now()
	p.nodes[id] = state
	signal(state.wake)
}

// recent returns a channel that yields for the node's pulses, or nil if it has
// sent none within appendTime.
func (p *pulseTable) recent(id string) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	state := p.nodes[id]
	if time.Since(state.last) > appendTime {
		delete(p.nodes, id)
		return nil
	}
	return state.wake
}
