package raftfsm

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"kvd/internal/kverr"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
	"kvd/store"
)

// ErrRemoved is why a node stops that is no longer a member.
var ErrRemoved = errors.New("this node was removed from the cluster; " +
	"to add it again, start it on an empty directory with --join")

// Node is one member of a cluster.
type Node struct {
	cfg  Config
	slow *slowReporter

	// These are opened in this order. After a failed start the later ones are nil.
	dir       *datadir.Dir
	identity  *identity
	bootstrap *bootstrapper
	network   *peer.Network
	storage   *storage
	machine   *machine.Machine

	raft      *localRaft
	disk      diskWatch
	applied   appliedPosition
	followers followerTable
	feed      commitFeed
	pulses    pulseTable
	progress  progressClock

	// These are set by connectParts.
	version    *clusterVersion
	guard      *runGuard
	leadership *leadership
	health     *healthMonitor
	witness    *witness
	inbox      *inbox
	transport  *transport
	fsm        *fsm
	proposer   *proposer
	forwarded  *forwardServer
	readIndex  *readIndexer
	reads      *readQueue
	membership *membership
	reconciler *reconciler
	gatherer   *gatherer
	fileParts

	ctx    context.Context // ends when Close begins
	cancel context.CancelFunc
	work   sync.WaitGroup // the goroutines that Close waits for
}

// Start opens the data directory and runs a node. A new node first bootstraps
// or finds its cluster, which ctx can interrupt. Start does not wait for a leader.
func Start(ctx context.Context, cfg Config, listener Listener) (*Node, error) {
	n := &Node{cfg: cfg, slow: newSlowReporter(&cfg)}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	if err := n.open(ctx, listener); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	n.work.Go(func() { n.leadership.run(n.ctx) })
	n.work.Go(func() {
		if err := n.guard.clear(n.ctx); err == nil {
			n.proposer.run(n.ctx)
		}
	})
	n.work.Go(func() { n.bootstrap.watchMisdials(n.ctx) })
	n.work.Go(func() { n.reads.run(n.ctx) })
	n.work.Go(func() { n.version.run(n.ctx) })
	n.runFileParts()
	n.work.Go(func() { n.reconciler.run(n.ctx) })
	return n, nil
}

// Close fails the reads and writes that are waiting, checkpoints the store, and
// releases the directory.
func (n *Node) Close() error {
	var errs []error
	n.cancel()
	if n.network != nil {
		n.network.Close()
	} else if n.cfg.Listener != nil {
		_ = n.cfg.Listener.Close()
	}
	if n.raft != nil {
		errs = append(errs, n.raft.stop())
	}
	n.work.Wait()
	if n.proposer != nil {
		n.proposer.close()
		n.reads.close()
	}
	if n.machine != nil {
		errs = append(errs, n.Store().Close())
	}
	if n.storage != nil {
		errs = append(errs, n.storage.close())
	}
	if n.dir != nil {
		errs = append(errs, n.dir.Close())
	}
	return errors.Join(errs...)
}

// Machine returns the state machine, for inspection.
func (n *Node) Machine() *machine.Machine { return n.machine }

// Store returns the store, for reading.
func (n *Node) Store() *store.Store { return n.machine.Store() }

// ID returns the node's id in raft, which is also the origin of its commands.
func (n *Node) ID() string { return n.identity.id }

// ClusterID tells this cluster from every other, also from one that was restored
// from its backup. All members have the same.
func (n *Node) ClusterID() string { return n.identity.load().Cluster }

// ClusterVersion returns the cluster's version, as far as this node knows.
func (n *Node) ClusterVersion() int { return n.version.get() }

// Boot returns the number of this start of the node.
func (n *Node) Boot() uint64 { return n.identity.boot }

// Removed is closed when the node learns that it is no longer a member.
func (n *Node) Removed() <-chan struct{} { return n.reconciler.removed }

// Propose logs a command behind all that were proposed here before, and calls
// done, which must not block, once it is applied on this node. Failing that,
// done gets ErrUnavailable or ErrUnknown. The command is not used after Propose returns.
//
// A command that is too new for the cluster's version is refused.
func (n *Node) Propose(command machine.Command, done func(machine.Result)) {
	n.gate.submit(command, Admission{}, done)
}

// Do is Propose for callers that can wait.
func (n *Node) Do(ctx context.Context, command machine.Command) error {
	answer := make(chan error, 1)
	n.Propose(command, func(r machine.Result) { answer <- r.Err })
	return awaitError(ctx, answer)
}

// ProposeInTerm logs commands that take effect only if this node still leads in term.
// It does not wait: whoever needs them applied looks again later.
func (n *Node) ProposeInTerm(term uint64, commands ...machine.Command) {
	n.leadership.proposeInTerm(term, commands...)
}

// ExpectCommits says that someone here waits for what other nodes write. For
// about a second, a follower then applies each commit without delay.
func (n *Node) ExpectCommits() { n.proposer.requestNotices() }

// Linearize calls done, which must not block, once this node's store reflects
// every write that was acknowledged anywhere before the call, or with ErrUnavailable.
func (n *Node) Linearize(done func(error)) { n.reads.add(done) }

// Confirm is Linearize for callers that can wait.
func (n *Node) Confirm(ctx context.Context) error { return n.reads.addAndWait(ctx) }

// Probe returns nil if a read and a write through this node succeed within QuorumWait.
func (n *Node) Probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, n.cfg.QuorumWait)
	defer cancel()
	if err := n.Confirm(ctx); err != nil {
		if n.leadership.current().leader.ID == "" {
			return errNoLeader
		}
		return fmt.Errorf("%w: reads through this node do not succeed", kverr.ErrUnavailable)
	}
	return n.proposer.probe(ctx)
}

// Leading returns the term in which this node leads, or 0, and since when it
// has served without a stall that could have delayed its clients.
func (n *Node) Leading(now time.Time) (term uint64, steadySince time.Time) {
	return n.health.leading(now)
}

// HandOver passes leadership to another voter if this node has it, for a planned stop.
func (n *Node) HandOver(ctx context.Context) error { return n.membership.handOver(ctx) }

// TransferLeadership makes the named voter the leader, or any other if name is empty.
func (n *Node) TransferLeadership(ctx context.Context, name string) error {
	return n.membership.request(ctx, change{Action: actionTransfer, Name: name})
}

// RemoveMember takes a node out of the cluster, unless that would lose the quorum.
func (n *Node) RemoveMember(ctx context.Context, name string) error {
	return n.membership.request(ctx, change{Action: actionRemove, Name: name})
}

// Gather asks every member, this one included. It needs no quorum, and waits
// until ctx's deadline, or for two seconds if there is none.
func (n *Node) Gather(ctx context.Context, topic string, body []byte) []Answer {
	return n.gatherer.gather(ctx, question{Topic: topic, Body: body})
}

// AnswerTo sets how this node answers a topic of Gather.
func (n *Node) AnswerTo(topic string, answer func(question []byte) ([]byte, error)) {
	n.gatherer.register(topic, answer)
}
