package raftfsm

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
	"kvd/store"
)

// ErrRemoved is why a node stops that is no longer a member.
var ErrRemoved = errors.New("this node was removed from the cluster; to add it again, start it on an empty directory with --join")

// Node is one member of a cluster.
type Node struct {
	cfg      Config
	listener Listener
	dir      *datadir.Dir
	id       string
	identity atomic.Pointer[datadir.Identity]

	network   *peer.Network
	storage   *storage
	machine   *machine.Machine
	transport *transport
	raft      *raft.Raft
	started   chan struct{} // closed once raft is set

	disk       diskWatch
	leadership leadership
	proposer   proposer
	reads      readQueue
	followers  commitFeed
	answers    sync.Map   // topic to the function that answers Gather
	changing   sync.Mutex // one change of membership at a time

	applied     atomic.Uint64 // raft's AppliedIndex moves when an entry is merely queued
	appliedTerm atomic.Uint64
	quickest    atomic.Pointer[raft.Server] // the voter that completed the last read-index round
	misdialled  atomic.Bool                 // another cluster expects a node of this name here
	removed     chan struct{}

	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup
}

// Start opens the data directory and runs a node. A new node first founds or
// finds its cluster, which ctx can interrupt. Start does not wait for a leader.
func Start(ctx context.Context, cfg Config, listener Listener) (*Node, error) {
	n := &Node{cfg: cfg, listener: listener, started: make(chan struct{}), removed: make(chan struct{})}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.leadership.init()
	n.proposer.init(n)
	n.reads.init(n)
	if err := n.start(ctx); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	for _, loop := range []func(){n.followLeadership, n.proposer.run, n.reads.run, n.keepSnapshots, n.keepMembership} {
		n.work.Go(loop)
	}
	return n, nil
}

func (n *Node) start(ctx context.Context) (err error) {
	if n.dir, err = datadir.Open(n.cfg.Dir); err != nil {
		return err
	}
	if err := n.claimIdentity(); err != nil {
		return err
	}
	n.network, err = peer.Start(peer.Config{
		Listener: n.cfg.Listener, ID: n.id, Addr: n.cfg.Addr, Key: n.cfg.Key, Serve: n.servePeer,
		Misdialled: func(id string) {
			if datadir.NameOf(id) == n.cfg.Name {
				n.misdialled.Store(true)
			}
		},
	})
	if err != nil {
		return err
	}
	if err := n.findCluster(ctx); err != nil {
		return err
	}
	if err := n.openStorage(); err != nil {
		return err
	}
	n.listener.Opened(n)
	n.transport = newTransport(n)
	if n.raft, err = raft.NewRaft(n.raftConfig(), (*fsm)(n), n.storage, n.storage, n.storage, n.transport); err != nil {
		return fmt.Errorf("starting raft: %w", err)
	}
	if err := n.checkFounders(); err != nil {
		return err
	}
	close(n.started)
	n.network.SetCluster(n.identity.Load().Cluster)
	return failpoint.Hit("start/raft-started")
}

func (n *Node) raftConfig() *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = raft.ServerID(n.id)
	c.Logger = newRaftLogger(n.cfg.Logger)
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = electionTimeout, electionTimeout, electionTimeout
	c.CommitTimeout = electionTimeout // a fallback: the commit feed is what tells followers
	c.MaxAppendEntries, c.BatchApplyCh = 32, true
	c.ShutdownOnRemove = false
	c.NoLegacyTelemetry = true
	// The store is the snapshot, keepSnapshots decides when, and the storage how much log stays.
	c.NoSnapshotRestoreOnStart = true
	c.SnapshotInterval, c.SnapshotThreshold, c.TrailingLogs = time.Hour, 1<<62, 1
	return c
}

// Machine returns the state machine, for inspection.
func (n *Node) Machine() *machine.Machine { return n.machine }

// Store returns the store, for reading.
func (n *Node) Store() *store.Store { return n.machine.Store() }

// ID returns the node's id in raft, which is also the origin of its commands.
func (n *Node) ID() string { return n.id }

// Boot returns how often the node has started.
func (n *Node) Boot() uint64 { return n.identity.Load().Boots }

// Removed is closed when the node learns that it is no longer a member.
func (n *Node) Removed() <-chan struct{} { return n.removed }

// Close fails what is waiting, checkpoints, and releases the directory.
func (n *Node) Close() (err error) {
	n.cancel()
	if n.network != nil {
		n.network.Close()
	} else if n.cfg.Listener != nil {
		_ = n.cfg.Listener.Close()
	}
	if n.raft != nil {
		err = n.raft.Shutdown().Error()
	}
	n.work.Wait()
	n.proposer.close()
	n.reads.close()
	if n.machine != nil {
		err = errors.Join(err, n.Store().Close())
	}
	if n.storage != nil {
		err = errors.Join(err, n.storage.close())
	}
	if n.dir != nil {
		err = errors.Join(err, n.dir.Close())
	}
	return err
}

// fatal stops the node for good: going on could acknowledge something false.
func (n *Node) fatal(err error) {
	n.cfg.Fatal(err)
	panic(err)
}

// NextTick returns a channel that fires at the next multiple of period on the
// clock. Loops that wait on it wake together, which keeps an idle node cheap.
func NextTick(period time.Duration) <-chan time.Time {
	return time.After(period - time.Duration(time.Now().UnixNano())%period)
}

// awaitTick reports false if the node is closing.
func (n *Node) awaitTick(period time.Duration) bool {
	select {
	case <-n.ctx.Done():
		return false
	case <-NextTick(period):
		return true
	}
}

// pause waits, and reports false if the node is closing.
func (n *Node) pause(d time.Duration) bool { return sleep(n.ctx, d) }

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// await bounds the wait for a future, which raft may never answer once it shuts down.
func (n *Node) await(ctx context.Context, future raft.Future) error {
	answer := make(chan error, 1)
	go func() { answer <- future.Error() }()
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return ctx.Err()
	case <-n.ctx.Done():
		return raft.ErrRaftShutdown
	}
}

// signal wakes the goroutine that waits on a channel with room for one.
func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (n *Node) hasStarted() bool {
	select {
	case <-n.started:
		return true
	default:
		return false
	}
}

// awaitStart is for raft's own goroutines, which run before NewRaft returns.
func (n *Node) awaitStart() bool {
	select {
	case <-n.started:
		return true
	case <-n.ctx.Done():
		return false
	}
}
