package raftfsm

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/internal/version"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

// searchInterval is the least time between two searches for a leader.
const searchInterval = time.Second

// reconciler moves the membership towards what it should be, a step every tick.
// It gets a new node admitted and promoted, and notices a node's removal. On the
// leader it keeps the members' addresses and the discovery files current.
type reconciler struct {
	cfg        *Config
	identity   *identity
	raft       *localRaft
	network    *peer.Network
	machine    *machine.Machine
	leadership *leadership
	membership *membership
	version    *clusterVersion
	guard      *runGuard
	// catchUp returns nil once this node has applied all that was committed before the call.
	catchUp func(context.Context) error
	fatal   func(error)
	removed chan struct{} // closed when the node learns that it is no longer a member

	lastSearch time.Time
}

func (r *reconciler) run(ctx context.Context) {
	var reported time.Time
	for {
		if err := awaitTick(ctx, tickInterval); err != nil {
			return
		}
		err := r.step(ctx)
		if errors.Is(err, ErrRemoved) {
			close(r.removed)
			return
		}
		if err == nil || errors.Is(err, kverr.ErrUnavailable) || ctx.Err() != nil {
			continue
		}
		if time.Since(reported) > reportInterval {
			reported = time.Now()
			r.cfg.Logger.Warn("membership is not as it should be yet", "reason", err)
		}
	}
}

func (r *reconciler) step(ctx context.Context) error {
	self, isMember := findServer(r.raft.servers(), r.raft.self)
	wasAdmitted := r.identity.load().Admitted
	term := r.leadership.leadingTerm()
	var err error
	switch {
	case term != 0:
		err = r.updateMembers(ctx, term)
	case !wasAdmitted && !isMember:
		err = r.askToJoin()
	case r.leadership.current().leader.ID == "" || !isMember:
		err = r.searchForLeader(ctx)
	case self.Suffrage != raft.Voter && !r.cfg.Replica:
		err = r.askForPromotion(ctx)
	case string(self.Address) != r.cfg.Addr:
		// A clone may have given the leader its own address.
		err = r.searchForLeader(ctx)
	}
	if isMember && !wasAdmitted {
		r.recordAdmission()
	}
	return err
}

// recordAdmission keeps the node from asking to join again once it has been removed.
func (r *reconciler) recordAdmission() {
	err := r.identity.update(func(id *datadir.Identity) { id.Admitted = true })
	if err != nil {
		r.fatal(err)
	}
}

func (r *reconciler) askToJoin() error {
	request := change{Action: actionJoin, ID: r.raft.self, Addr: r.cfg.Addr, Newest: version.Newest}
	err := errors.New("this node has not been admitted: start it with --join")
	for _, addr := range r.cfg.seedAddrs() {
		err = call(r.network, peer.Target{Addr: addr}, r.cfg.QuorumWait, kindChange, request, nil)
		if err == nil {
			return nil
		}
	}
	return err
}

func (r *reconciler) askForPromotion(ctx context.Context) error {
	if err := r.catchUp(ctx); err != nil {
		return err
	}
	return r.membership.attempt(ctx, change{Action: actionPromote, ID: r.raft.self})
}

// searchForLeader says hello to every known node. That tells them this node's
// address, which may be new. It returns ErrRemoved if a leader, of this node's
// term or a later one, does not count this node as a member.
func (r *reconciler) searchForLeader(ctx context.Context) error {
	if time.Since(r.lastSearch) <= searchInterval {
		return nil
	}
	r.lastSearch = time.Now()
	term := r.raft.CurrentTerm()
	ctx, cancel := r.leadership.current().context(ctx)
	defer cancel()
	intros := helloAll(ctx, r.network, knownTargets(r.cfg, r.raft.servers()), r.raft.self)
	for _, intro := range intros {
		isLeader := intro.LeadingTerm >= max(term, 1)
		if isLeader && !slices.Contains(intro.Members, r.raft.self) {
			return ErrRemoved
		}
	}
	if err := r.guard.checkIntroductions(intros); err != nil {
		r.fatal(err)
	}
	return nil
}

// updateMembers is the leader's step. It writes changed addresses into raft's
// configuration, and that configuration's members into the state machine.
func (r *reconciler) updateMembers(ctx context.Context, term uint64) error {
	var members []machine.Member
	for _, s := range r.raft.servers() {
		members = append(members, machine.Member{ID: string(s.ID), Name: nameOf(s)})
		addr := r.currentAddr(s)
		if addr == string(s.Address) {
			continue
		}
		if err := r.membership.setAddress(ctx, s.ID, addr); err != nil {
			return err
		}
	}
	if r.isNewCluster() {
		// No node is ready until it is listed below.
		r.version.raiseNow(ctx)
	}
	if !r.machineHas(members) {
		command := machine.SetMembers{Cluster: r.cfg.ClusterName, Members: members}
		r.leadership.proposeInTerm(term, command)
	}
	return nil
}

// currentAddr returns the address that a member last gave for itself, or else its recorded one.
func (r *reconciler) currentAddr(s raft.Server) string {
	if string(s.ID) == r.raft.self {
		return r.cfg.Addr
	}
	advertised := r.network.AdvertisedAddr(string(s.ID))
	if advertised == "" {
		return string(s.Address)
	}
	return advertised
}

// isNewCluster reports whether the state machine has yet to list this leader, as
// in a cluster that was just bootstrapped or restored.
func (r *reconciler) isNewCluster() bool {
	_, slots := r.machine.Slots()
	return !slices.ContainsFunc(slots, func(m machine.Member) bool { return m.ID == r.raft.self })
}

// machineHas reports whether the state machine lists exactly these members.
func (r *reconciler) machineHas(members []machine.Member) bool {
	_, slots := r.machine.Slots()
	listed := slices.DeleteFunc(slots, func(m machine.Member) bool { return m.ID == "" })
	for _, member := range members {
		if !slices.Contains(listed, member) {
			return false
		}
	}
	return len(listed) == len(members)
}
