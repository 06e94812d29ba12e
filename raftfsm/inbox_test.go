package raftfsm

import (
	"context"
	"errors"
	"reflect"
	"testing"

	"github.com/hashicorp/raft"
)

// closedInbox returns an inbox that queues requests, but does not wait for raft's answers.
func closedInbox(t *testing.T) *inbox {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	return newInbox(ctx, inboxConfig{})
}

// commitIndexGiven delivers an append, and returns the commit index with which raft gets it.
func commitIndexGiven(t *testing.T, in *inbox, req *raft.AppendEntriesRequest) uint64 {
	t.Helper()
	if _, err := in.deliverAppend(req); !errors.Is(err, raft.ErrRaftShutdown) {
		t.Fatalf("a closed inbox answered %v", err)
	}
	queued := drain(in.rpcs)
	if len(queued) != 1 {
		t.Fatalf("raft got %d requests, want 1", len(queued))
	}
	return queued[0].Command.(*raft.AppendEntriesRequest).LeaderCommitIndex
}

func TestCommitNoticeBecomesAnEmptyAppendBehindTheCommittedEntry(t *testing.T) {
	in := closedInbox(t)
	req := appendOf(10, 12, 9)
	commitIndexGiven(t, in, req)
	in.noteCommit(logPosition{term: 2, index: 11})
	want := &raft.AppendEntriesRequest{
		RPCHeader:         req.RPCHeader,
		Term:              2,
		PrevLogEntry:      11,
		PrevLogTerm:       2,
		LeaderCommitIndex: 11,
	}
	queued := drain(in.rpcs)
	if len(queued) != 1 || !reflect.DeepEqual(queued[0].Command, want) {
		t.Errorf("raft got %+v, want %+v", queued, want)
	}
}

func TestUselessCommitNoticeDoesNotReachRaft(t *testing.T) {
	for name, notice := range map[string]logPosition{
		"known already":      {term: 2, index: 10},
		"entry yet to come":  {term: 2, index: 13},
		"of an earlier term": {term: 1, index: 11},
		"of a later term":    {term: 3, index: 11},
	} {
		in := closedInbox(t)
		commitIndexGiven(t, in, appendOf(10, 12, 10))
		in.noteCommit(notice)
		if len(in.rpcs) > 0 {
			t.Errorf("%s: raft got the notice", name)
		}
	}
}

func TestEarlyCommitNoticeRidesOnTheAppendsOfItsTerm(t *testing.T) {
	in := closedInbox(t)
	in.noteCommit(logPosition{term: 2, index: 14})
	in.noteCommit(logPosition{term: 2, index: 11}) // overtaken by the one before
	if got := commitIndexGiven(t, in, appendOf(10, 12, 9)); got != 12 {
		t.Errorf("the first append commits %d, want its last entry, 12", got)
	}
	if got := commitIndexGiven(t, in, appendOf(13, 15, 9)); got != 14 {
		t.Errorf("the second append commits %d, want 14", got)
	}
	later := appendOf(13, 15, 9)
	later.Term = 3
	if got := commitIndexGiven(t, in, later); got != 9 {
		t.Errorf("another leader's append commits %d, want its own 9", got)
	}
}
