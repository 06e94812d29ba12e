package raftfsm

import (
	"log/slog"
	"net"
	"slices"
	"time"

	"kvd/raftfsm/machine"
	"kvd/store"
)

// DefaultElectionTimeout suits members that are up to about 100 ms apart.
const DefaultElectionTimeout = 500 * time.Millisecond

const (
	// tickInterval is how often the deadlines of reads and writes are checked.
	tickInterval = 100 * time.Millisecond
	// retryInterval is the pause before a peer that failed is tried again.
	retryInterval = 50 * time.Millisecond
)

// Seed is an entry of --cluster.
type Seed struct{ Name, Addr string }

// Config describes a node.
type Config struct {
	Name string
	Dir  string
	// Listener is the peer port, or nil. The node closes it.
	Listener net.Listener
	// Addr is the peer address that others are given.
	Addr string
	// Key is the cluster key, or nil.
	Key []byte

	// A new node bootstraps a cluster with Founders, which include the node
	// itself, or joins one through the peer addresses in Join. With neither it
	// bootstraps a cluster alone.
	Founders []Seed
	Join     []string
	// Replica keeps a joining node from becoming a voter.
	Replica bool
	// ClusterName is given to a cluster that has no name yet.
	ClusterName string

	// Quota bounds the live bytes that this node's writes may lead to. Snapshots may
	// keep half as much history beyond the horizon.
	Quota int64
	// QuorumWait is how long a request waits for a quorum. A node that has had
	// no leader for this long counts as cut off.
	QuorumWait time.Duration
	// ElectionTimeout is how long a follower waits to hear from its leader, and a
	// leader from a majority. The other limits on calls between nodes follow from it.
	ElectionTimeout time.Duration

	Logger *slog.Logger
	// OnSync is told how long each durable write to the "log" or the "store" took.
	OnSync func(file string, took time.Duration)
	// OnSlow is told of each "apply" or "view" that took too long, and of the kind of
	// command or the function that it was spent on.
	OnSlow func(kind, what string)
	// OnHeavyWork is called when a checkpoint or a large commit begins, and its result
	// when that has ended. Neither may block.
	OnHeavyWork func() (ended func())
	// OnWaiting, if set, is told why a new node cannot bootstrap or join its cluster yet,
	// after each attempt. The last call has nil.
	OnWaiting func(obstacle error)
	// Fatal is told of a disk error or of damage, and must end the process.
	Fatal func(error)
}

// leadingTimeout replaces the election timeout while the node leads. A leader uses
// it only to space its heartbeats, by a tenth to a fifth of it, and heartbeats are
// the main cost of an idle node.
func (c *Config) leadingTimeout() time.Duration {
	return max(c.ElectionTimeout, 2*min(c.ElectionTimeout, DefaultElectionTimeout))
}

// callTime bounds the wait for another node's answer to a small request.
func (c *Config) callTime() time.Duration {
	return 2 * max(c.ElectionTimeout, DefaultElectionTimeout)
}

// seedAddrs returns the addresses of the other nodes that Join and Founders name.
func (c *Config) seedAddrs() []string {
	addrs := slices.Clone(c.Join)
	for _, seed := range c.Founders {
		if seed.Name != c.Name {
			addrs = append(addrs, seed.Addr)
		}
	}
	return addrs
}

// Listener is told what happens on the node. Its methods must not block.
// Applied and Restored are called from one goroutine, before any read or write
// that they concern completes.
type Listener interface {
	// Opened comes first, before anything is applied.
	Opened(*Node)
	// Applied reports what a batch of log entries did.
	Applied(*machine.Effects)
	// Restored says that a snapshot brought the store to rev, without effects.
	Restored(rev store.Revision)
	// CutOff says that the node has had no leader for QuorumWait, or has one again.
	CutOff(bool)
}
