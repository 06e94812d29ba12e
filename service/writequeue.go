package service

import (
	"slices"
	"sync"

	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/session"
	"kvd/store/tree"
)

// A writeQueue keeps a caller's writes in order while one of them, a large commit, takes
// many log entries. Each task belongs to a running request, which is what bounds them.
// The zero value is empty.
type writeQueue struct {
	mu    sync.Mutex
	tasks []func() // the first is running
	// untilSession counts the tasks up to and including the last that writes a session's file.
	untilSession int
}

// A proposer is the part of a raftfsm.Node that a writeQueue uses.
type proposer interface {
	ProposeIfRoom(machine.Command, raftfsm.Admission, func(machine.Result))
}

// run starts task, on another goroutine, once the earlier tasks have returned.
func (q *writeQueue) run(task func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.tasks = append(q.tasks, task)
	if len(q.tasks) == 1 {
		go q.drain(task)
	}
}

func (q *writeQueue) drain(task func()) {
	for task != nil {
		task()
		task = q.next()
	}
}

// next forgets the task that has run, and returns the one after it, or nil.
func (q *writeQueue) next() func() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.tasks[0] = nil
	q.tasks = q.tasks[1:]
	q.untilSession = max(0, q.untilSession-1)
	if len(q.tasks) > 0 {
		return q.tasks[0]
	}
	q.tasks = nil
	return nil
}

// follow calls task, which must not block, behind the earlier tasks. If there are
// none it does so at once.
func (q *writeQueue) follow(task func()) {
	q.mu.Lock()
	isEmpty := len(q.tasks) == 0
	if !isEmpty {
		q.tasks = append(q.tasks, task)
	}
	q.mu.Unlock()
	if isEmpty {
		task()
	}
}

// await returns once the tasks that there are now have run.
func (q *writeQueue) await() {
	reached := make(chan struct{})
	q.follow(func() { close(reached) })
	<-reached
}

// hold takes a copy of a command, to propose it after the tasks. It reports false if
// the caller should propose the command at once.
func (q *writeQueue) hold(
	node proposer, command machine.Command, a raftfsm.Admission, done func(machine.Result),
) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	// A check-in passes, or a large commit would cost the caller its session. It does
	// not pass a write to a session's file, which may be its own.
	mayOvertake := a.Urgent && q.untilSession == 0
	if len(q.tasks) == 0 || mayOvertake {
		return false
	}
	copied := machine.Copy(command)
	q.tasks = append(q.tasks, func() { node.ProposeIfRoom(copied, a, done) })
	if writesSession(command) {
		q.untilSession = len(q.tasks)
	}
	return true
}

// proposeUntilApplied is Service.proposeUntilApplied behind the caller's earlier writes.
func (c *Caller) proposeUntilApplied(command machine.Command, done func()) {
	c.queue.follow(func() { c.service.proposeUntilApplied(command, done) })
}

func writesSession(command machine.Command) bool {
	var ops []tree.Op
	switch command := command.(type) {
	case machine.WriteFiles:
		ops = command
	case machine.WritePlainFiles:
		ops = command
	}
	return slices.ContainsFunc(ops, func(op tree.Op) bool {
		_, isSession := session.Name(op.Path)
		return isSession
	})
}
