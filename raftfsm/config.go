package raftfsm

import (
	"log/slog"
	"net"
	"slices"
	"time"

	"kvd/raftfsm/machine"
	"kvd/store"
)

const (
	// electionTimeout is also raft's heartbeat timeout and leader lease.
	electionTimeout = 500 * time.Millisecond
	// leadingTimeout replaces electionTimeout while the node leads. A leader uses it
	// only to space its heartbeats, by a tenth to a fifth of it, and heartbeats
	// are the main cost of an idle node.
	leadingTimeout = 2 * electionTimeout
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

	// Quota bounds the live bytes that this node's writes may lead to.
	Quota int64
	// QuorumWait is how long a request waits for a quorum. A node that has had
	// no leader for this long counts as cut off.
	QuorumWait time.Duration

	Logger *slog.Logger
	// OnSync is told how long each durable write to the "log" or the "store" took.
	OnSync func(file string, took time.Duration)
	// Fatal is told of a disk error or of damage, and must end the process.
	Fatal func(error)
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
