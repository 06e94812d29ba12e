package raftfsm

import (
	"fmt"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/datadir"
)

// witness is a follower's guard against leaders that have lost committed entries,
// which happens only if a member was put back on an older copy of its directory.
type witness struct {
	raft      raftRole
	storage   *storage
	applied   *appliedPosition
	followers *followerTable
	fatal     func(error)
}

// see must be shown each append before raft is.
//
// It remembers how much its sender has committed, so that this node can tell the
// sender if that comes back with less (see runGuard).
//
// It stops the node if the append contradicts an entry that is applied here. Raft
// would replace the entry, and the store would differ from the others' for good.
func (w *witness) see(req *raft.AppendEntriesRequest) {
	w.followers.noteHeld(raft.ServerID(req.ID), req.LeaderCommitIndex)

	// If two logs agree at an index, they agree before it. So one entry is enough.
	index := min(w.applied.index.Load(), lastIndexOf(req))
	// The term is read after the index. A deposed leader may lack later entries.
	if index <= req.PrevLogEntry || req.Term < w.raft.CurrentTerm() {
		return
	}
	theirs := req.Entries[index-req.PrevLogEntry-1]
	if w.contradicts(theirs) {
		w.fatal(fmt.Errorf("the leader %s lacks log entry %d, which was committed: members were put "+
			"back on older copies of their directories. %s has writes that the cluster has lost, so "+
			"save them with `kvd backup --data`. Then restore that, or replace this node",
			datadir.NameOf(string(req.ID)), index, w.storage.dir.Path))
	}
}

// contradicts reports whether the local log has another entry in the place of this one.
func (w *witness) contradicts(entry *raft.Log) bool {
	_, last := w.storage.log.Bounds()
	if last < w.storage.snapshotIndex() {
		return false // a restart has brought back the log that a snapshot replaced
	}
	var own raft.Log
	err := w.storage.GetLog(entry.Index, &own)
	return err == nil && own.Term != entry.Term
}
