package raftfsm

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/machine"
)

// intakeRaft is what the intake needs of raft.
type intakeRaft interface {
	raftRole
	submit(entry []byte, timeout time.Duration)
}

// intake puts the members' batches into the leader's log, each once in a term.
//
// A proposer resends whatever has taken long. The state machine would ignore the
// repeats, but they would take the disk and the links just when those are slow,
// make the next batch take longer still, and so bring the cluster to a halt.
//
// A leader loses no entry within its term. So it is enough to remember, for each
// origin, the last entry of this term that the state machine is sure to admit.
type intake struct {
	raft intakeRaft

	mu     sync.Mutex // held until raft has the entry, so that entries keep their order
	term   uint64
	logged map[string]machine.Header // by origin
}

// submit logs an entry, whose header is h, unless it is a repeat or this node does
// not lead. It waits while raft is busy, which holds the proposer back.
func (in *intake) submit(h machine.Header, entry []byte) {
	in.mu.Lock()
	defer in.mu.Unlock()
	term := in.raft.CurrentTerm()
	if in.raft.State() != raft.Leader {
		return
	}
	if term != in.term {
		in.term = term
		in.logged = map[string]machine.Header{}
	}
	last := in.logged[h.Origin]
	sameRun := last.Boot == h.Boot && last.Run == h.Run
	if sameRun && h.Seq <= last.Seq {
		return
	}
	in.raft.submit(entry, 0)
	if h.Oldest || (sameRun && h.Seq == last.Seq+1) {
		in.logged[h.Origin] = h
	}
}
