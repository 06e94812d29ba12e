package service

import (
	"testing"

	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/store/tree"
)

type idleProposer struct{}

func (idleProposer) ProposeIfRoom(machine.Command, raftfsm.Admission, func(machine.Result)) {}

func TestCheckinWaitsForAWriteToASessionOnlyUntilThatIsProposed(t *testing.T) {
	var q writeQueue
	running := make(chan struct{})
	proceed := make(chan struct{})
	defer close(proceed)
	largeCommit := func() {
		running <- struct{}{}
		<-proceed
	}
	holds := func(action tree.Action, urgent bool) bool {
		write := machine.WriteFiles{{Action: action, Path: "/session/s"}}
		return q.hold(idleProposer{}, write, raftfsm.Admission{Urgent: urgent}, nil)
	}

	q.run(largeCommit)
	<-running
	if !holds(tree.Delete, false) || !holds(tree.Set, true) {
		t.Error("a check-in has overtaken the end of its session")
	}
	q.run(largeCommit)
	proceed <- struct{}{}
	<-running
	if holds(tree.Set, true) {
		t.Error("a check-in waits for a large commit")
	}
}
