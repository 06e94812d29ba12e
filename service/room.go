package service

import (
	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/session"
	"kvd/store/table"
	"kvd/store/tree"
)

const (
	// keyOverhead is about what a written key takes in the log and the store beside its bytes.
	keyOverhead = 64
	// deadlineBytes is the most that the value of a check-in takes.
	deadlineBytes = 20
)

// DiskStatus is the state of a node's disk.
type DiskStatus = raftfsm.DiskStatus

// proposeIfRoom proposes a command that writes size bytes of data, behind the
// caller's earlier ones. If a disk has no room for them, done gets ErrFull. A
// size of 0 always passes.
//
// An overwrite counts in full, unlike under the quota, because the log and the
// history grow by it.
func (c *Caller) proposeIfRoom(command machine.Command, size int64, done func(machine.Result)) {
	// Check-ins and the deletes that release file locks must not wait for other
	// clients' data. Other commands may depend on those of tickets, which have no caller.
	_, independent := command.(machine.WriteFiles)
	admission := raftfsm.Admission{Size: size, Source: &c.source, Independent: independent}
	c.service.node.ProposeIfRoom(command, admission, c.service.awaitingJobs(done))
}

// writtenBytes returns the size of the files that ops set. Check-ins do not
// count, or a full disk would end every session and free its locks.
func writtenBytes(ops ...tree.Op) (size int64) {
	for i := range ops {
		op := &ops[i]
		_, isSession := session.Name(op.Path)
		isCheckin := isSession && len(op.Value) <= deadlineBytes
		if op.Action == tree.Set && !isCheckin {
			size += int64(keyOverhead + len(op.Path) + len(op.Value))
		}
	}
	return size
}

// cellBytes returns the size of the cells that c puts.
func cellBytes(c *table.Commit) int64 {
	growth := c.Growth()
	if growth == 0 {
		return 0
	}
	return growth + keyOverhead*int64(len(c.Writes))
}
