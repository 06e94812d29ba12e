package raftfsm

import (
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/machine"
)

type recordingRaft struct {
	term   uint64
	state  raft.RaftState
	logged []string
}

func (r *recordingRaft) CurrentTerm() uint64   { return r.term }
func (r *recordingRaft) State() raft.RaftState { return r.state }

func (r *recordingRaft) submit(entry []byte, _ time.Duration) {
	r.logged = append(r.logged, string(entry))
}

func TestLeaderLogsAgainOnlyWhatMayNotHaveBeenAdmitted(t *testing.T) {
	leader := &recordingRaft{term: 1, state: raft.Leader}
	in := &intake{raft: leader}
	submit := func(name string, run, seq uint64, oldest bool) {
		in.submit(machine.Header{Origin: "a", Boot: 1, Run: run, Seq: seq, Oldest: oldest}, []byte(name))
	}
	submit("1", 7, 1, true)
	submit("2", 7, 2, false)
	submit("repeat", 7, 1, true)
	submit("repeat", 7, 2, true)
	submit("4-too-early", 7, 4, false)
	submit("3", 7, 3, true)
	submit("4", 7, 4, false)
	submit("other-run", 8, 1, true)

	leader.term = 2
	leader.state = raft.Follower
	submit("not-leading", 8, 1, true)
	leader.state = raft.Leader
	submit("new-term", 8, 1, true)

	const want = "1 2 4-too-early 3 4 other-run new-term"
	if got := strings.Join(leader.logged, " "); got != want {
		t.Errorf("logged %s, want %s", got, want)
	}
}
