package machine

import (
	"time"

	"kvd/session"
	"kvd/store"
)

// Result is the answer to one command.
type Result struct {
	// Rev is the revision of the command's last change, or the store's if it made none.
	Rev store.Revision
	// Queued tells that a LockFile or an Acquire has to wait for its Outcome.
	Queued bool
	// Jobs are those that the command has left unfinished.
	Jobs []store.Job
	Err  error
}

// Receipt holds the results of one entry that this node proposed, one for each command.
type Receipt struct {
	Seq     uint64
	Now     int64 // from the entry's header
	Results []Result
}

// Notice holds the topics that one commit announced.
type Notice struct {
	Keyspace string
	Topics   []string
}

// Effects is what a batch of entries did. It is valid until the next Apply.
type Effects struct {
	session.Effects
	Notices  []Notice
	Receipts []Receipt
	// OtherRun says that an entry took effect which another process wrote as this node,
	// in this boot or a later one. No effect may then reach a client: the other
	// process has used the same numbers for other requests.
	OtherRun bool
	// Rev is the store's revision after the entries.
	Rev store.Revision

	// LeftJobs says that some command has left a job, and EndedJobs lists those that have ended.
	LeftJobs  bool
	EndedJobs []store.Job
	// Rest holds the entries that were not applied, because the turn was long enough.
	Rest []Entry

	// Costliest, and the store.Batch's Work and Waited, explain a turn that was slow.
	Costliest Costliest
	Work      int
	Waited    time.Duration
}
