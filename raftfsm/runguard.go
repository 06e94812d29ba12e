package raftfsm

import (
	"context"
	"fmt"

	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

const olderCopy = "it is an older copy or a clone of this node's directory, as "

// A sighting is what one node knows of the past of another. It travels as JSON.
type sighting struct {
	Boot uint64 // the latest in which the other has logged an entry
	Held uint64 // a committed index up to which it has held the log
}

// runGuard stops a node whose directory is an older copy, such as a VM snapshot,
// or a clone that runs beside the original.
//
// Such a node has forgotten votes and entries that the cluster counts on. It also
// numbers its batches and tickets as the lost run did, so it could take that run's
// results for its own. It cannot tell by itself, and there are four ways to find out:
//
//   - It applies an entry in its own name that it did not write (fsm.go).
//   - Another node has seen a later boot of it, or more of its log. It asks at the
//     start, and while it has no leader.
//   - Its leader finds acknowledged entries missing, and says so (transport.go).
//   - Another process answers under its id, at the address that the cluster knows.
//
// A node proposes nothing until it has caught up without meeting any of these. So
// a copy does not disturb the original's entries. Only then does it count the boot,
// or starts without a quorum would take the count past that of the lost run.
type runGuard struct {
	identity *identity
	machine  *machine.Machine
	// lastIndex returns where the local log ends.
	lastIndex func() uint64
	// catchUp returns nil once this node has applied all that was committed before the call.
	catchUp func(context.Context) error
	fatal   func(error)
}

// clear returns nil once the node may propose, or the error of ctx if that ends first.
func (g *runGuard) clear(ctx context.Context) error {
	for g.catchUp(ctx) != nil {
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	err := g.judge(sighting{Boot: g.machine.ProgressOf(g.identity.id).Boot})
	if err == nil {
		err = g.identity.update(func(id *datadir.Identity) { id.Boots = g.identity.boot })
	}
	if err != nil {
		g.fatal(err)
	}
	return nil
}

// checkIntroductions retires the directory if another node's answer shows it to be a copy.
func (g *runGuard) checkIntroductions(intros []introduction) error {
	for _, intro := range intros {
		// A node that lists no members is still starting. It may be this one, by another address.
		if intro.Cluster != g.identity.load().Cluster || len(intro.Members) == 0 {
			continue
		}
		// Of two such processes, the one that has not proposed yet gives way.
		isTwin := intro.ID == g.identity.id && intro.Run != g.machine.Run()
		if isTwin && !g.identity.bootIsCounted() {
			return g.identity.retire(olderCopy + "the node is running elsewhere")
		}
		if err := g.judge(intro.Seen); err != nil {
			return err
		}
	}
	return nil
}

// judge retires the directory if it is behind the sighting.
func (g *runGuard) judge(seen sighting) error {
	if seen.Boot > g.identity.load().Boots {
		return g.identity.retire(olderCopy + "the cluster has seen a later start of the node")
	}
	if last := g.lastIndex(); seen.Held > last {
		return g.identity.retire(olderCopy + fmt.Sprintf(
			"the node has acknowledged log entry %d, and the log ends at %d", seen.Held, last))
	}
	return nil
}

// stopForOtherRun stops a node that has met another process's entry. It does not return.
func (g *runGuard) stopForOtherRun() {
	g.fatal(g.identity.retire(olderCopy + "another run of the node has written to the cluster"))
}

// serveSighting takes the leader's word that this node's log has lost entries.
func (g *runGuard) serveSighting(c *peer.Conn, payload []byte) error {
	return serveJSON(c, payload, func(seen *sighting) (any, error) {
		if err := g.judge(*seen); err != nil {
			g.fatal(err)
		}
		return nil, nil
	})
}
