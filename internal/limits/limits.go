// Package limits holds the bounds that docs/limits.md promises.
package limits

import "time"

// Sizes, in bytes.
const (
	Value      = 4 << 20
	Frame      = 32 << 20
	TxnWrites  = 32 << 20
	Path       = 4 << 10 // of a path or a glob
	TableKey   = 8 << 10
	ColumnName = 4 << 10
	Name       = 255      // of a keyspace or a table
	RequestID  = 1 << 10  // in SHP
	Handshake  = 16 << 10 // an SHP request before INIT, or from a client that may not read
	HTTPHeader = 64 << 10 // including the URL
)

// DiskReserve is the most room that a node keeps free for its log and its
// checkpoints. On a small disk it keeps less.
const DiskReserve = 256 << 20

// PinnedOverlays is the memory that snapshots may keep of the large commits that were
// being written when they were taken.
const PinnedOverlays = 256 << 20

// Counts.
const (
	TxnDepth         = 1024
	Handles          = 65536 // snapshots or handles on one connection
	RunningRequests  = 4096  // on one connection
	WaitingRequests  = 65536 // on one connection
	Connections      = 10000
	SpareDescriptors = 128 // file descriptors that client connections may not take
	HTTPConnections  = 256 // in addition to Connections

	ContinuedRequests = 64      // unfinished on one connection in SHP's BINARY mode
	RequestElements   = 1 << 20 // names, values and other items in one request
)

// Times.
const (
	FrameTime   = 30 * time.Second // to finish a handshake or a begun frame
	SnapshotAge = time.Hour
	QuorumWait  = 5 * time.Second
	PaceTime    = time.Second            // the longest pause in reading behind large writes
	SlowTurn    = 100 * time.Millisecond // an apply or a view that takes longer is reported
)

// What all connections together may buffer, in bytes.
const (
	InputBytes  = 96 << 20  // requests being received or running
	OutputBytes = 64 << 20  // replies being sent
	HeldBytes   = 128 << 20 // waiting requests, handles and uncommitted writes

	// StallTime is how long a stalled client may keep buffers that others wait for.
	StallTime = 2 * time.Second
)
