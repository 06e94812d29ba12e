package raftfsm

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

// keepMembership gets a new node admitted and promoted, notices its removal,
// and on the leader keeps addresses and the discovery files true.
func (n *Node) keepMembership() {
	var complained, searched time.Time
	for n.awaitTick(tickInterval) {
		var err error
		self, member := findServer(n.servers(), n.id)
		admitted := n.identity.Load().Admitted
		switch term := n.leadingTerm(); {
		case term != 0:
			err = n.mirrorMembers(term)
		case !admitted && !member:
			err = n.askToJoin()
		case n.reign().leader.ID == "" || !member:
			if time.Since(searched) > time.Second {
				searched = time.Now()
				err = n.search()
			}
		case self.Suffrage != raft.Voter && !n.cfg.Replica:
			// A linearizable read is proof of having caught up.
			if err = n.Confirm(n.ctx); err == nil {
				err = n.makeChange(n.ctx, change{Action: actionPromote, ID: n.id})
			}
		}
		if member && !admitted {
			if err := n.saveIdentity(func(id *datadir.Identity) { id.Admitted = true }); err != nil {
				n.fatal(err)
			}
		}
		switch {
		case errors.Is(err, ErrRemoved):
			close(n.removed)
			return
		case err != nil && !errors.Is(err, kverr.ErrUnavailable) && n.ctx.Err() == nil && time.Since(complained) > 5*time.Second:
			complained = time.Now()
			n.cfg.Logger.Warn("membership is not as it should be yet", "reason", err)
		}
	}
}

func (n *Node) askToJoin() error {
	err := errors.New("this node has not been admitted: start it with --join")
	for _, addr := range n.seedAddrs() {
		request := change{Action: actionJoin, ID: n.id, Addr: n.cfg.Addr}
		if err = n.call(peer.Target{Addr: addr}, n.cfg.QuorumWait, kindChange, request, nil); err == nil {
			break
		}
	}
	return err
}

// search calls every node it knows of. That tells them this node's address,
// which may be new, and tells it whether the leader still counts it a member.
func (n *Node) search() error {
	addrs := n.seedAddrs()
	for _, s := range n.servers() {
		if string(s.ID) != n.id {
			addrs = append(addrs, string(s.Address))
		}
	}
	slices.Sort(addrs)
	for _, addr := range slices.Compact(addrs) {
		if n.leadingTerm() != 0 {
			break
		}
		term := n.raft.CurrentTerm()
		intro, err := n.hello(peer.Target{Addr: addr})
		if err == nil && intro.LeadingTerm >= max(term, 1) && !slices.Contains(intro.Members, n.id) {
			return ErrRemoved
		}
	}
	return nil
}

func (n *Node) mirrorMembers(term uint64) error {
	var members []machine.Member
	for _, s := range n.servers() {
		id := string(s.ID)
		members = append(members, machine.Member{ID: id, Name: datadir.NameOf(id)})
		addr := raft.ServerAddress(cmp.Or(n.network.Heard(id), string(s.Address)))
		if id == n.id {
			addr = raft.ServerAddress(n.cfg.Addr)
		}
		if addr != s.Address {
			if err := n.readdress(s.ID, addr); err != nil {
				return err
			}
		}
	}
	_, slots := n.machine.Slots()
	slots = slices.DeleteFunc(slots, func(m machine.Member) bool { return m.ID == "" })
	if len(slots) != len(members) || slices.ContainsFunc(members, func(m machine.Member) bool { return !slices.Contains(slots, m) }) {
		n.ProposeInTerm(term, machine.SetMembers{Cluster: n.cfg.ClusterName, Members: members})
	}
	return nil
}

func (n *Node) readdress(id raft.ServerID, addr raft.ServerAddress) error {
	n.changing.Lock()
	defer n.changing.Unlock()
	if _, member := findServer(n.servers(), string(id)); !member {
		return nil
	}
	// For a server that exists this changes the address and leaves the vote alone.
	return n.reconfigure(n.ctx, n.raft.AddNonvoter(id, addr, 0, hiccup))
}
