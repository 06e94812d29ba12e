package raftfsm

import (
	"context"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/peer"
)

const (
	// answerWait bounds how long an append waits for a question to its sender. The sender
	// must not give the append up meanwhile, as its next connection would be asked too.
	answerWait = appendTime / 2
	// askAgainInterval is the pause before a leader that was not reached is asked again.
	askAgainInterval = time.Second
)

// witness is a follower's guard against leaders that have lost committed entries,
// which happens only if a member was put back on an older copy of its directory.
type witness struct {
	ctx       context.Context // ends when the node closes
	raft      raftRole
	storage   *storage
	applied   *appliedPosition
	followers *followerTable
	// askLeader puts a question to the member that has sent an append.
	askLeader func(raft.Server, question) Answer
	fatal     func(error)

	askingAgain atomic.Uint64 // the term for which askUntilAnswered runs, or 0
}

// see must be shown each append before raft is.
//
// It remembers how much its sender has committed, so that this node can tell the
// sender if that comes back with less (see runGuard).
//
// It stops the node if the append contradicts an entry that is applied here. Raft
// would replace the entry, and the store would differ from the others' for good.
func (w *witness) see(c *peer.Conn, req *raft.AppendEntriesRequest) {
	w.followers.noteHeld(raft.ServerID(req.ID), req.LeaderCommitIndex)
	if c.CheckedTerm != req.Term {
		c.CheckedTerm = req.Term
		w.checkTermIsNotRepeated(req)
	}

	// If two logs agree at an index, they agree before it. So one entry is enough.
	index := min(w.applied.index.Load(), lastIndexOf(req))
	// The term is read after the index. A deposed leader may lack later entries.
	if index <= req.PrevLogEntry || req.Term < w.raft.CurrentTerm() {
		return
	}
	theirs := req.Entries[index-req.PrevLogEntry-1]
	if w.contradicts(theirs) {
		w.stop(senderOf(req), index)
	}
}

func senderOf(req *raft.AppendEntriesRequest) raft.Server {
	return raft.Server{ID: raft.ServerID(req.ID), Address: raft.ServerAddress(req.Addr)}
}

func (w *witness) stop(leader raft.Server, index uint64) {
	w.fatal(fmt.Errorf("the leader %s lacks log entry %d, which was committed: members were put "+
		"back on older copies of their directories. %s has writes that the cluster has lost, so "+
		"save them with `kvd backup --data`. Then restore that, or replace this node",
		nameOf(leader), index, w.storage.dir.Path))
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

// entryTopic is the topic of the question whether a leader has written an entry.
const entryTopic = "has-entry"

// lacksEntry is the only answer to entryTopic that means no. A leader that cannot
// tell gives another, and one of the first release an error.
const lacksEntry = "no"

// An entryMark identifies a log entry by more than its place. It travels as JSON.
type entryMark struct {
	Index, Term uint64
	Checksum    uint32
}

func markOf(entry *raft.Log) entryMark {
	return entryMark{Index: entry.Index, Term: entry.Term, Checksum: crc32.ChecksumIEEE(entry.Data)}
}

// checkTermIsNotRepeated stops the node if the sender of req is the second leader of
// its term. A copy has forgotten the terms since it was taken, and may help to elect
// a leader for one of them again. Raft takes entries of one index and term for the
// same, so it would never notice. But a term's real leader has all of its entries.
//
// A follower that cannot call its leader must still take entries. So it goes on without
// an answer, and stops later if need be.
func (w *witness) checkTermIsNotRepeated(req *raft.AppendEntriesRequest) {
	_, last := w.storage.log.Bounds()
	var own raft.Log
	if err := w.storage.log.Get(last, &own); err != nil || own.Term != req.Term {
		return
	}
	leader := senderOf(req)
	mark := markOf(&own)
	asked := make(chan struct{})
	go func() {
		answered := w.ask(leader, mark)
		close(asked)
		if !answered {
			w.askUntilAnswered(leader, mark)
		}
	}()
	select {
	case <-asked:
	case <-time.After(answerWait):
	}
}

// ask stops the node if the leader lacks the entry. It reports whether the leader was reached.
func (w *witness) ask(leader raft.Server, mark entryMark) (answered bool) {
	body, _ := json.Marshal(mark) // numbers always encode
	answer := w.askLeader(leader, question{Topic: entryTopic, Body: body})
	if answer.Err == nil && string(answer.Body) == lacksEntry {
		w.stop(leader, mark.Index)
	}
	return answer.Err == nil || isRefusal(answer.Err)
}

// askUntilAnswered repeats a question for as long as its term lasts. Only the first
// question of a term is repeated: a later one may be about an entry of the second leader's.
func (w *witness) askUntilAnswered(leader raft.Server, mark entryMark) {
	before := w.askingAgain.Swap(mark.Term)
	if before == mark.Term {
		return
	}
	defer w.askingAgain.CompareAndSwap(mark.Term, 0)
	for answered := false; !answered; {
		closing := sleep(w.ctx, askAgainInterval)
		if closing != nil || w.raft.CurrentTerm() > mark.Term {
			return
		}
		answered = w.ask(leader, mark)
	}
}

// answerEntryTopic is the leader's side of checkTermIsNotRepeated.
func (w *witness) answerEntryTopic(body []byte) ([]byte, error) {
	var theirs entryMark
	if err := json.Unmarshal(body, &theirs); err != nil {
		return nil, err
	}
	_, last := w.storage.log.Bounds()
	last = max(last, w.storage.snapshotIndex())
	var own raft.Log
	err := w.storage.log.Get(theirs.Index, &own)
	lacks := theirs.Index > last || (err == nil && markOf(&own) != theirs)
	// The role is read after the log. A leader that was deposed may have dropped entries.
	stillLeads := w.raft.State() == raft.Leader && w.raft.CurrentTerm() == theirs.Term
	if lacks && stillLeads {
		return []byte(lacksEntry), nil
	}
	return nil, nil
}
