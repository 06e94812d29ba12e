package raftfsm

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/internal/version"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

// stragglerWait is how long reachableVoters waits for more answers after the latest.
const stragglerWait = 2 * tickInterval

// A change asks the leader to alter the membership or to hand over. It travels as JSON.
type change struct {
	Action    string
	ID, Addr  string // of the node that joins or is promoted
	Name      string // of the node that is removed or is to lead
	Newest    int    `json:",omitempty"` // the highest version that a joining node speaks
	Forwarded bool   `json:"Passed"`     // the sender took the receiver for the leader
}

const (
	actionJoin     = "join"
	actionPromote  = "promote"
	actionRemove   = "remove"
	actionTransfer = "transfer"
)

// membership carries out changes on the leader, and forwards them from any other node.
type membership struct {
	cfg        *Config
	raft       *localRaft
	network    *peer.Network
	leadership *leadership
	followers  *followerTable
	version    func() int // the cluster's

	changing sync.Mutex // allows one change at a time
	// raisedIn is the last term in which this node logged a higher version, which may yet commit.
	raisedIn uint64
}

// request tries for QuorumWait to find a leader that takes the change.
func (m *membership) request(ctx context.Context, c change) error {
	ctx, cancel := context.WithTimeout(ctx, m.cfg.QuorumWait)
	defer cancel()
	for {
		err := m.attempt(ctx, c)
		if !errors.Is(err, kverr.ErrUnavailable) {
			return err
		}
		if ended := sleep(ctx, retryInterval); ended != nil {
			return err
		}
	}
}

// serve answers another node's change.
func (m *membership) serve(ctx context.Context, c *peer.Conn, payload []byte) error {
	return serveJSON(c, payload, func(req *change) (any, error) {
		return nil, m.attempt(ctx, *req)
	})
}

// attempt makes the change as the leader, or forwards it to the leader unless it
// was forwarded already. ErrUnavailable means that the membership is as it was.
func (m *membership) attempt(ctx context.Context, c change) error {
	leader := m.leadership.current().leader
	if leader.ID != "" && leader.ID != m.raft.self && !c.Forwarded {
		return m.forward(leader, c)
	}
	m.changing.Lock()
	defer m.changing.Unlock()
	if m.leadership.leadingTerm() == 0 {
		return errNoLeader
	}
	servers := m.raft.servers()
	switch c.Action {
	case actionJoin:
		if err := m.checkSpeaks(max(c.Newest, version.First)); err != nil {
			return err
		}
		return m.admit(ctx, servers, c.ID, c.Addr)
	case actionPromote:
		return m.promote(ctx, servers, c.ID)
	case actionRemove:
		return m.remove(ctx, servers, c.Name)
	case actionTransfer:
		return m.transfer(ctx, servers, c.Name)
	default:
		return fmt.Errorf("unknown change %q", c.Action)
	}
}

// forward sends the change once, on a connection of its own. If the dial fails, the
// change is known not to have been made, while a failure of the call leaves the outcome unknown.
func (m *membership) forward(leader peer.Target, c change) error {
	conn, err := m.network.Dial(leader)
	if err != nil {
		return errNoLeader
	}
	defer m.network.Hangup(conn)
	c.Forwarded = true
	conn.SetTimeout(2 * m.cfg.QuorumWait)
	var answer reply
	err = exchangeJSON(conn, kindChange, c, &answer)
	if err != nil {
		return fmt.Errorf("%w: %w", kverr.ErrUnknown, err)
	}
	return answer.decode(nil)
}

// raiseVersion logs the newest version, unless the members are no longer those
// that were found to speak it. It excludes a join, which could bring an older node.
func (m *membership) raiseVersion(ctx context.Context, members []raft.Server) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	term := m.leadership.leadingTerm()
	if term == 0 || !slices.Equal(members, m.raft.servers()) {
		return errNoLeader
	}
	m.raisedIn = term
	entry := leaderEntry(version.Newest, term, machine.RaiseVersion(version.Newest))
	return m.awaitChange(ctx, m.raft.Apply(entry, enqueueTime))
}

// checkSpeaks refuses a node that is too old for the cluster. The caller holds changing.
func (m *membership) checkSpeaks(newest int) error {
	if m.raisedIn == m.raft.CurrentTerm() {
		return peer.CheckSpeaks(newest, version.Newest)
	}
	return peer.CheckSpeaks(newest, m.version())
}

// admit adds a node as a non-voter, since raft would count its vote before it had any data.
func (m *membership) admit(ctx context.Context, servers []raft.Server, id, addr string) error {
	for _, s := range servers {
		if string(s.ID) == id {
			return nil
		}
		if nameOf(s) == datadir.NameOf(id) || string(s.Address) == addr {
			return fmt.Errorf(
				"member %[1]s has that name or address: run `kvd member remove %[1]s` first",
				nameOf(s))
		}
	}
	future := m.raft.AddNonvoter(raft.ServerID(id), raft.ServerAddress(addr), 0, enqueueTime)
	return m.awaitChange(ctx, future)
}

func (m *membership) promote(ctx context.Context, servers []raft.Server, id string) error {
	s, ok := findServer(servers, id)
	if !ok {
		return ErrRemoved
	}
	future := m.raft.AddVoter(s.ID, s.Address, 0, enqueueTime)
	return m.awaitChange(ctx, future)
}

func (m *membership) remove(ctx context.Context, servers []raft.Server, name string) error {
	leaving, err := memberNamed(servers, name)
	if err != nil {
		return err
	}
	if leaving.Suffrage == raft.Voter {
		if err := m.checkQuorumWithout(servers, leaving); err != nil {
			return err
		}
	}
	if string(leaving.ID) == m.raft.self {
		if err := m.transferTo(ctx, ""); err != nil {
			return err
		}
		return errNoLeader // so that the request is tried again, and goes to the successor
	}
	future := m.raft.RemoveServer(leaving.ID, 0, enqueueTime)
	return m.awaitChange(ctx, future)
}

// checkQuorumWithout fails unless a majority of the voters other than leaving answers.
func (m *membership) checkQuorumWithout(servers []raft.Server, leaving raft.Server) error {
	answering := append(m.reachableVoters(), raft.Server{ID: raft.ServerID(m.raft.self)})
	answering = slices.DeleteFunc(answering, func(s raft.Server) bool { return s.ID == leaving.ID })
	staying := countVoters(servers) - 1
	if len(answering) <= staying/2 {
		return fmt.Errorf("removing %s would lose the quorum: %d of the %d other voters answer",
			nameOf(leaving), len(answering), staying)
	}
	return nil
}

func (m *membership) transfer(ctx context.Context, servers []raft.Server, name string) error {
	if name != "" {
		if _, err := memberNamed(servers, name); err != nil {
			return err
		}
	}
	if name == m.cfg.Name {
		return nil
	}
	return m.transferTo(ctx, name)
}

// setAddress changes the address of a member, if it still is one.
func (m *membership) setAddress(ctx context.Context, id raft.ServerID, addr string) error {
	m.changing.Lock()
	defer m.changing.Unlock()
	if _, isMember := findServer(m.raft.servers(), string(id)); !isMember {
		return nil
	}
	// For a server that exists, AddNonvoter changes the address and leaves the vote alone.
	future := m.raft.AddNonvoter(id, raft.ServerAddress(addr), 0, enqueueTime)
	return m.awaitChange(ctx, future)
}

// awaitChange waits for a new configuration. It sorts raft's errors into those
// after which nothing was logged, and those after which the change may yet commit.
func (m *membership) awaitChange(ctx context.Context, future raft.IndexFuture) error {
	ctx, cancel := context.WithTimeout(ctx, m.cfg.QuorumWait)
	defer cancel()
	err := m.raft.await(ctx, future)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, raft.ErrNotLeader),
		errors.Is(err, raft.ErrEnqueueTimeout):
		return errNoLeader
	case errors.Is(err, raft.ErrLeadershipLost),
		errors.Is(err, raft.ErrRaftShutdown),
		ctx.Err() != nil:
		return fmt.Errorf("%w: %w", kverr.ErrUnknown, err)
	default:
		return err
	}
}

// reachableVoters returns the other voters that answer right now.
func (m *membership) reachableVoters() []raft.Server {
	var others []raft.Server
	for _, s := range m.raft.servers() {
		if s.Suffrage == raft.Voter && string(s.ID) != m.raft.self {
			others = append(others, s)
		}
	}
	answers := pollTerms(m.network, others, m.raft.CurrentTerm(), m.cfg.callTime())
	var reachable []raft.Server
	var giveUp <-chan time.Time // nil until the first voter has answered
	for range others {
		select {
		case voter := <-answers:
			if voter != nil {
				reachable = append(reachable, *voter)
				giveUp = time.After(stragglerWait)
			}
		case <-giveUp:
			return reachable
		}
	}
	return reachable
}

func memberNamed(servers []raft.Server, name string) (raft.Server, error) {
	for _, s := range servers {
		if nameOf(s) == name {
			return s, nil
		}
	}
	return raft.Server{}, fmt.Errorf("the cluster has no member %q", name)
}
