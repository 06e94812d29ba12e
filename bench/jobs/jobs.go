// Package jobs holds the operations whose work depends on how much is stored or waiting.
// Each sets itself up at a given size on a running kvd, and checks every reply. The benchmark's
// -costs mode starts the servers and does the measuring.
package jobs

import (
	"context"
	"math"
	"time"
)

// Growth says how an operation's work should depend on its size.
type Growth string

const (
	Linear   Growth = "linear"
	Constant Growth = "constant"
)

// Factor is the larger size of an operation over the smaller.
const Factor = 10

// An Operation is one row of the benchmark's table.
type Operation struct {
	Name   string // by which it is selected
	Title  string // what is done, and what N counts
	Growth Growth
	// Prepare does the set-up for size n.
	Prepare func(ctx context.Context, e *Env, n int) (Job, error)

	n    int
	most int // the greatest N at which Factor times N is within kvd's limits, if there is one
}

// N is the operation's smaller size at a scale.
func (op Operation) N(scale float64) int {
	n := max(1, int(math.Round(float64(op.n)*scale)))
	if op.most > 0 {
		return min(n, op.most)
	}
	return n
}

// A Job is an operation that has been set up.
type Job struct {
	// Run is the part that is measured.
	Run func(ctx context.Context) error
	// Check, if set, verifies the outcome once the measurement is over.
	Check func(ctx context.Context) error
	// Repeatable says that Run does not use up the set-up.
	Repeatable bool
	// Checkpoint adds the writing of the job's changes to the measurement. It is for a job that
	// would fill a node's memory, and so pay for a checkpoint, only at the larger size.
	Checkpoint bool
	// NotBefore, if set, is when the measurement should begin. Such a job is set up only once.
	NotBefore time.Time
}

// All lists the operations in the order of the table.
func All() []Operation {
	return []Operation{
		{"lock-exclusive", "N transactions queue for an exclusive lock, and drain",
			Linear, lockQueue(exclusive), 400, 4000},
		{"lock-shared", "N transactions queue for a shared lock, and drain",
			Linear, lockQueue(shared), 400, 4000},
		{"lock-release", "10 transactions with N locks each commit",
			Linear, releaseLocks, 500, 5000},
		{"file-lock-queue", "a file lock is handed down a queue of N",
			Linear, fileLockQueue, 1000, 6000},
		{"file-lock-ended", "N waiters' sessions end, and their file lock is freed",
			Linear, endedWaiters, 1000, 3000},
		{"queue", "a table of N rows is drained from its head",
			Linear, tableQueue(takeRow), 300, 0},
		{"queue-rr", "the same, each row in a repeatable-read transaction",
			Linear, tableQueue(takeRowAtSnapshot), 300, 0},
		{"queue-head", "a table's first row is read behind N fresh deletions",
			Constant, headRead, 5000, 0},
		{"queue-head-rr", "the same, in a repeatable-read transaction",
			Constant, headReadAtSnapshot, 5000, 0},
		{"range-delete", "a range of N cells is deleted",
			Linear, rangeDelete, 100_000, 0},
		{"old-snapshot", "one row is read at a snapshot, behind N newer rows",
			Linear, oldSnapshotRead, 30_000, 0},
		{"commit-key-watch", "commits that watch a key, after N unrelated writes",
			Constant, commitWatchingKey, 30_000, 30_000},
		{"commit-prefix-watch", "commits that watch a prefix of N cells",
			Constant, commitWatchingPrefix, 20_000, 0},
		{"predicate", "a predicate of N tests filters 200 rows",
			Linear, predicate, 1000, 50_000},
		{"tsize", "`TSIZE` of N cells",
			Linear, tableSize, 20_000, 0},
		{"stat", "`STAT` of a directory of N files",
			Linear, statDirectory, 10_000, 0},
		{"getdir", "`GETDIR` of a directory of N files",
			Linear, listDirectory, 10_000, 0},
		{"deep-paths", "files at depth N are created and deleted",
			Linear, deepPaths, 200, 200},
		{"watch-replay", "a watch replays N writes of 32 KiB",
			Linear, watchReplay, 200, 2000},
		{"wildcard-watches", "writes beside N idle watches like `/svc/*/key-7`",
			Constant, idleWatches, 1000, 6000},
		{"topics", "notifications beside N idle subscriptions",
			Constant, idleSubscriptions, 1000, 6000},
		{"session-end", "a session with N ephemeral files ends",
			Linear, sessionEnd, 5000, 0},
		{"sessions-lapse", "N sessions lapse together",
			Linear, sessionsLapse, 5000, 6000},
		{"strangers", "a client connects and reads beside N idle strangers",
			Constant, idleStrangers, 1000, 1000},
		{"large-deletes", "N files of 1 MiB are deleted in a pipeline",
			Linear, largeDeletes, 75, 0},
		{"large-writes", "N writes of 1 MiB are pipelined on one connection",
			Linear, largeWrites, 20, 0},
		{"large-commit", "one transaction writes N small cells",
			Linear, largeCommit, 80_000, 80_000},
	}
}
