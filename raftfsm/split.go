package raftfsm

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
)

// This file is about a node that meets another cluster where it expects its own.
//
// The first node of a cluster that was grown with --join has neither --join nor
// --cluster. If it loses its directory while the others are down, nothing tells it
// from a new single node, and it bootstraps an empty cluster. The others hold the
// data, so they must run all the same, and the first node must stop when it hears
// from their leader.

// checkFlags refuses a --cluster that names a node which the directory's cluster never had.
func (b *bootstrapper) checkFlags() error {
	servers := b.servers()
	known := map[string]bool{b.cfg.Name: true}
	for _, f := range b.identity.load().Founders {
		known[datadir.NameOf(f.ID)] = true
	}
	for _, s := range servers {
		known[nameOf(s)] = true
	}
	for _, seed := range b.cfg.Founders {
		if !known[seed.Name] {
			return fmt.Errorf(
				"--cluster names %s, but %s belongs to a cluster without it: add nodes with --join",
				seed.Name, b.dir.Path)
		}
	}
	if len(servers) > 1 && len(b.cfg.seedAddrs()) == 0 {
		b.cfg.Logger.Warn("this node would bootstrap a new cluster if it lost its directory: " +
			"give it --join with the other members' addresses")
	}
	return nil
}

// checkSeed fails if the flags name addr, and the node there leads another cluster.
func (b *bootstrapper) checkSeed(addr string, intro introduction) error {
	isForeign := intro.LeadingTerm != 0 && intro.Cluster != b.identity.load().Cluster
	if !isForeign || !slices.Contains(b.cfg.seedAddrs(), addr) {
		return nil
	}
	// One node of --cluster that runs alone by mistake is no reason to stay down.
	runsAlone := len(b.cfg.Join) == 0 && len(intro.Members) < 2
	if runsAlone || b.isWipedMember(intro) {
		b.cfg.Logger.Warn("a member has lost its data, and runs as another cluster",
			"member", datadir.NameOf(intro.ID), "addr", addr)
		return nil
	}
	return fmt.Errorf(
		"%s belongs to another cluster than the node at %s: correct --data, --cluster or --join",
		b.dir.Path, addr)
}

// isWipedMember reports whether a node of another cluster seems to be a member of
// this one that has started afresh. A restored node is no accident, and neither is
// a cluster that has its own member of this node's name.
func (b *bootstrapper) isWipedMember(intro introduction) bool {
	isNamesake := func(s raft.Server) bool { return nameOf(s) == datadir.NameOf(intro.ID) }
	return slices.ContainsFunc(b.servers(), isNamesake) && !intro.Restored && !b.knowsMyName(intro)
}

// noteMisdial is told of each call that a member of another cluster meant for another node.
func (b *bootstrapper) noteMisdial(call peer.Misdial) {
	if !b.hasMyName(call.Wanted) {
		return
	}
	select {
	case b.misdials <- call:
	default: // the caller will try again
	}
}

// watchMisdials stops the node if it turns out to be a wiped member of another
// cluster. It runs until ctx ends.
func (b *bootstrapper) watchMisdials(ctx context.Context) {
	var warned time.Time
	for {
		var call peer.Misdial
		select {
		case call = <-b.misdials:
		case <-ctx.Done():
			return
		}
		if b.beganEmptyAndAlone() && b.isLeadersCall(call) {
			b.fatal(b.identity.retire("it was bootstrapped empty, in the place of a member of " +
				"the cluster that is led from " + call.CallerAddr))
		}
		if time.Since(warned) > repeatInterval {
			warned = time.Now()
			b.cfg.Logger.Warn("a node of another cluster expects its member at this address: "+
				"one of the two has lost or replaced its data", "caller", call.CallerAddr)
		}
		if err := sleep(ctx, retryInterval); err != nil {
			return
		}
	}
}

func (b *bootstrapper) beganEmptyAndAlone() bool {
	id := b.identity.load()
	return len(id.Founders) == 1 && id.Began == datadir.BeganEmpty && len(b.servers()) == 1
}

// isLeadersCall reports whether the caller leads a cluster of which the wanted node
// is a member. Less would not do: one forgotten node of a cluster that was given up
// must not be able to stop its successor.
func (b *bootstrapper) isLeadersCall(call peer.Misdial) bool {
	intro, err := hello(b.network, peer.Target{Addr: call.CallerAddr, Foreign: true}, "")
	return err == nil && intro.LeadingTerm != 0 && slices.Contains(intro.Members, call.Wanted)
}
