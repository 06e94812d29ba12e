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
	a := c.admission(command, size)
	done = c.service.awaitingJobs(done)
	held := c.queue.hold(c.service.node, command, a, done)
	if !held {
		c.service.node.ProposeIfRoom(command, a, done)
	}
}

// admission keeps other clients' data, and the caller's own, from costing it a session.
// Clients learn that a check-in is through from a no-op behind it, so that is urgent too.
func (c *Caller) admission(command machine.Command, size int64) raftfsm.Admission {
	a := raftfsm.Admission{Size: size, Source: &c.source}
	switch command := command.(type) {
	case machine.WriteFiles:
		a.Independent = true
		a.Urgent = len(command) == 1 && isCheckin(&command[0])
	case machine.Tick:
		a.Independent = true
		a.Urgent = c.checkedIn.Load()
	case machine.WritePlainFiles, machine.Register, machine.Stage:
		a.Independent = true
	case machine.Commit:
		// What has to do with locks may depend on the commands of tickets, which have no caller.
		a.Independent = command.Txn == 0
	case machine.Publish:
		a.Independent = command.Txn == 0
	}
	if a.Urgent {
		c.checkedIn.Store(true)
	}
	return a
}

func isCheckin(op *tree.Op) bool {
	_, inDir := session.Name(op.Path)
	return op.Action == tree.Set && inDir && !op.Plain && len(op.Value) <= deadlineBytes
}

// writtenBytes returns the size of the files that ops set. Check-ins do not
// count, or a full disk would end every session and free its locks.
func writtenBytes(ops ...tree.Op) (size int64) {
	for i := range ops {
		op := &ops[i]
		if op.Action == tree.Set && !isCheckin(op) {
			size += int64(keyOverhead + len(op.Path) + len(op.Value))
		}
	}
	return size
}

// cellBytes returns the size of the cells that c puts.
func cellBytes(c *table.Commit) int64 {
	growth := c.PutBytes()
	if growth == 0 {
		return 0
	}
	return growth + keyOverhead*int64(len(c.Writes))
}
