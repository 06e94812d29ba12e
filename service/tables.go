package service

import (
	"kvd/raftfsm/machine"
	"kvd/store/table"
)

// RegisterKeyspace creates a keyspace unless it exists.
func (w Writer) RegisterKeyspace(name string, done func(error)) {
	if err := table.CheckName(name); err != nil {
		done(err)
		return
	}
	w.service.node.Propose(machine.Register(name), func(r machine.Result) { done(r.Err) })
}

// Commit applies c atomically. It fails with ErrConflict if one of c's watches has
// fired, and with ErrLocksLost if locks were freed because the leader took this
// node for dead. Whatever the result, locks are released. They may be nil.
func (w Writer) Commit(c *table.Commit, locks *Locks, done func(error)) {
	if err := c.Validate(); err != nil {
		if locks != nil {
			locks.Release()
		}
		done(err)
		return
	}
	if locks != nil {
		locks.commit(c, done)
		return
	}
	w.service.node.Propose(machine.Commit{Commit: c}, func(r machine.Result) { done(r.Err) })
}

// Subscribe hears the topics that are announced in a keyspace on any node. deliver
// is called once for each commit, before a later call of Latest completes. gap says
// that topics may have been missed, as the node was cut off or installed a snapshot.
// Neither may block or change topics. After cancel, a call may still be under way.
func (r Reader) Subscribe(keyspace string, deliver func(topics []string), gap func()) (cancel func()) {
	r.service.node.ExpectCommits()
	return r.service.topics.add(keyspace, &subscriber{deliver, gap})
}
