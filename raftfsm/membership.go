package raftfsm

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
)

func (n *Node) servers() []raft.Server { return n.raft.GetConfiguration().Configuration().Servers }

func findServer(servers []raft.Server, id string) (raft.Server, bool) {
	i := slices.IndexFunc(servers, func(s raft.Server) bool { return string(s.ID) == id })
	if i < 0 {
		return raft.Server{}, false
	}
	return servers[i], true
}

func isVoter(servers []raft.Server, id string) bool {
	s, ok := findServer(servers, id)
	return ok && s.Suffrage == raft.Voter
}

func countVoters(servers []raft.Server) (voters int) {
	for _, s := range servers {
		if s.Suffrage == raft.Voter {
			voters++
		}
	}
	return voters
}

// reachableVoters returns the other voters that answer right now.
func (n *Node) reachableVoters() (reachable []raft.Server) {
	others := slices.DeleteFunc(slices.Clone(n.servers()), func(s raft.Server) bool {
		return s.Suffrage != raft.Voter || string(s.ID) == n.id
	})
	answers := n.pollTerms(others, n.raft.CurrentTerm())
	var stragglers <-chan time.Time
	for range others {
		select {
		case s := <-answers:
			if s != nil {
				reachable, stragglers = append(reachable, *s), time.After(2*tickInterval)
			}
		case <-stragglers:
			return reachable
		}
	}
	return reachable
}

// A change is a request to the leader.
type change struct {
	Action   string
	ID, Addr string // of the node that joins or is promoted
	Name     string // of the node that is removed or is to lead
	Passed   bool   // by a node that took the receiver for the leader
}

const (
	actionJoin     = "join"
	actionPromote  = "promote"
	actionRemove   = "remove"
	actionTransfer = "transfer"
)

// RemoveMember takes a node out of the cluster, unless that would lose the quorum.
func (n *Node) RemoveMember(ctx context.Context, name string) error {
	return n.requestChange(ctx, change{Action: actionRemove, Name: name})
}

// TransferLeadership makes the named voter the leader, or any other if name is empty.
func (n *Node) TransferLeadership(ctx context.Context, name string) error {
	return n.requestChange(ctx, change{Action: actionTransfer, Name: name})
}

// requestChange tries for QuorumWait to find a leader that takes the request.
func (n *Node) requestChange(ctx context.Context, c change) error {
	ctx, cancel := context.WithTimeout(ctx, n.cfg.QuorumWait)
	defer cancel()
	for {
		err := n.makeChange(ctx, c)
		if !errors.Is(err, kverr.ErrUnavailable) || !sleep(ctx, retryInterval) {
			return err
		}
	}
}

// makeChange acts as the leader or passes the request on. ErrUnavailable means that nothing changed.
func (n *Node) makeChange(ctx context.Context, c change) error {
	if leader := n.reign().leader; leader.ID != "" && leader.ID != n.id && !c.Passed {
		return n.passOn(leader, c)
	}
	n.changing.Lock()
	defer n.changing.Unlock()
	if n.leadingTerm() == 0 {
		return errNoLeader
	}
	servers := n.servers()
	switch c.Action {
	case actionJoin:
		return n.admit(ctx, servers, c)
	case actionPromote:
		if s, ok := findServer(servers, c.ID); ok {
			return n.reconfigure(ctx, n.raft.AddVoter(s.ID, s.Address, 0, hiccup))
		}
		return ErrRemoved
	case actionRemove, actionTransfer:
	default:
		return fmt.Errorf("unknown change %q", c.Action)
	}
	i := slices.IndexFunc(servers, func(s raft.Server) bool { return datadir.NameOf(string(s.ID)) == c.Name })
	switch {
	case i < 0 && (c.Name != "" || c.Action == actionRemove):
		return fmt.Errorf("the cluster has no member %q", c.Name)
	case c.Action == actionRemove:
		return n.remove(ctx, servers, servers[i])
	case c.Name == n.cfg.Name:
		return nil
	}
	return n.transferTo(ctx, c.Name)
}

func (n *Node) passOn(leader peer.Target, c change) error {
	if _, err := n.hello(leader); err != nil {
		return errNoLeader
	}
	c.Passed = true
	err := n.call(leader, 2*n.cfg.QuorumWait, kindChange, c, nil)
	if refused := refusal(""); err != nil && !errors.As(err, &refused) {
		return fmt.Errorf("%w: %w", kverr.ErrUnknown, err)
	}
	return err
}

// admit adds a node without a vote, since raft would count that vote before the node had any data.
func (n *Node) admit(ctx context.Context, servers []raft.Server, c change) error {
	for _, s := range servers {
		switch name := datadir.NameOf(string(s.ID)); {
		case string(s.ID) == c.ID:
			return nil
		case name == datadir.NameOf(c.ID), string(s.Address) == c.Addr:
			return fmt.Errorf("member %[1]s has that name or address: run `kvd member remove %[1]s` first", name)
		}
	}
	return n.reconfigure(ctx, n.raft.AddNonvoter(raft.ServerID(c.ID), raft.ServerAddress(c.Addr), 0, hiccup))
}

func (n *Node) remove(ctx context.Context, servers []raft.Server, leaving raft.Server) error {
	name := datadir.NameOf(string(leaving.ID))
	if leaving.Suffrage == raft.Voter {
		staying := append(n.reachableVoters(), raft.Server{ID: raft.ServerID(n.id)})
		staying = slices.DeleteFunc(staying, func(s raft.Server) bool { return s.ID == leaving.ID })
		if voters := countVoters(servers) - 1; len(staying) <= voters/2 {
			return fmt.Errorf("removing %s would lose the quorum: %d of the %d other voters answer", name, len(staying), voters)
		}
	}
	if string(leaving.ID) == n.id {
		if err := n.transferTo(ctx, ""); err != nil {
			return err
		}
		return errNoLeader // so that the request goes to the successor
	}
	return n.reconfigure(ctx, n.raft.RemoveServer(leaving.ID, 0, hiccup))
}

func (n *Node) reconfigure(ctx context.Context, future raft.IndexFuture) error {
	ctx, cancel := context.WithTimeout(ctx, n.cfg.QuorumWait)
	defer cancel()
	switch err := n.await(ctx, future); {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrEnqueueTimeout), errors.Is(err, raft.ErrLeadershipTransferInProgress):
		return errNoLeader
	case errors.Is(err, raft.ErrLeadershipLost), errors.Is(err, raft.ErrRaftShutdown), err != nil && ctx.Err() != nil:
		return fmt.Errorf("%w: %w", kverr.ErrUnknown, err)
	default:
		return err
	}
}
