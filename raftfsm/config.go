// Package raftfsm replicates the state machine with hashicorp/raft. Any node
// takes writes, which it batches and hands to the leader, and serves
// linearizable reads. A single node runs the same code.
package raftfsm

import (
	"log/slog"
	"net"
	"time"

	"kvd/raftfsm/machine"
	"kvd/store"
)

const (
	// electionTimeout is also raft's heartbeat timeout and leader lease.
	electionTimeout = 500 * time.Millisecond
	// leadingTimeout replaces it while the node leads. Raft then uses it only to
	// space heartbeats, by a tenth to a fifth of it, and those are an idle node's main cost.
	leadingTimeout = 2 * electionTimeout
	// tickInterval is the grain of every deadline in this package.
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

	// A new node founds a cluster with Founders, which include itself, or joins
	// one through the peer addresses in Join, or else founds one alone.
	Founders []Seed
	Join     []string
	// Replica keeps a joining node from becoming a voter.
	Replica bool
	// ClusterName names the cluster unless it has a name.
	ClusterName string

	// Quota bounds the live bytes that this node's writes may lead to.
	Quota int64
	// QuorumWait is how long a request waits for a quorum, and a node for a
	// leader before it counts as cut off.
	QuorumWait time.Duration

	Logger *slog.Logger
	// OnSync is told how long each durable write to the "log" or the "store" took.
	OnSync func(file string, took time.Duration)
	// Fatal is told of a disk error or of damage, and must end the process.
	Fatal func(error)
}

// Listener follows the node. Its methods must not block. Applied and Restored
// come from one goroutine, before any read or write that they concern completes.
type Listener interface {
	// Opened comes first, before anything is applied.
	Opened(*Node)
	Applied(*machine.Effects)
	// Restored says that a snapshot brought the store to rev, without effects.
	Restored(rev store.Revision)
	// CutOff says that the node has had no leader for QuorumWait, or has one again.
	CutOff(bool)
}
