package service

import (
	"testing"

	"kvd/raftfsm/machine"
	"kvd/session"
)

func TestOnlyWhatKeepsASessionIsUrgentAndOnlyLocksKeepTheirPlace(t *testing.T) {
	var caller Caller
	for _, step := range []struct {
		name                string
		command             machine.Command
		independent, urgent bool
	}{
		{"a write", machine.WriteFiles{{Path: "/a"}}, true, false},
		{"a no-op without a session", machine.Tick{}, true, false},
		{"a check-in", machine.WriteFiles{{Path: session.Dir + "/s"}}, true, true},
		{"a plain file there", machine.WritePlainFiles{{Path: session.Dir + "/s"}}, true, false},
		{"a no-op behind a check-in", machine.Tick{}, true, true},
		{"a commit", machine.Commit{}, true, false},
		{"a commit under locks", machine.Commit{Txn: 1}, false, false},
		{"a file lock", machine.LockFile{}, false, false},
	} {
		got := caller.admission(step.command, 0)
		if got.Independent != step.independent || got.Urgent != step.urgent {
			t.Errorf("%s: independent is %v, and urgent is %v", step.name, got.Independent, got.Urgent)
		}
	}
}
