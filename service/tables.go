package service

import (
	"kvd/internal/kverr"
	"kvd/raftfsm/machine"
	"kvd/store"
	"kvd/store/table"
)

// RegisterKeyspace creates a keyspace unless it exists.
func (w Writer) RegisterKeyspace(name string, done func(error)) {
	if err := table.CheckName(name); err != nil {
		done(err)
		return
	}
	// Clients register their keyspace whenever they connect, also to read or delete.
	var size int64
	if !w.service.hasKeyspace(name) {
		size = int64(keyOverhead + len(name))
	}
	w.caller.proposeIfRoom(machine.Register(name), size, func(r machine.Result) { done(r.Err) })
}

func (s *Service) hasKeyspace(name string) (found bool) {
	_ = s.node.Store().View(func(v *store.View) error { // fails only when the store is closed
		found = table.HasKeyspace(v, name)
		return nil
	})
	return found
}

// CheckWatches fails with ErrConflict if one of c's watches has already fired. Call it
// just before Commit: it does the part of the check that may be long, and on
// the caller's goroutine, so that the state machine need not.
func (r Reader) CheckWatches(c *table.Commit) error {
	if len(c.Watches) == 0 {
		return nil
	}
	return r.Local().View(func(v *store.View) error {
		held := c.RenewWatches(v)
		if !held {
			return kverr.ErrConflict
		}
		return nil
	})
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
	report := func(r machine.Result) { done(r.Err) }
	w.caller.proposeIfRoom(machine.Commit{Commit: c}, cellBytes(c), report)
}

// Subscribe hears the topics that are announced in a keyspace on any node. deliver
// is called once for each commit, before a later call of Latest completes. gap says
// that topics may have been missed, as the node was cut off or installed a snapshot.
// Neither may block. deliver may keep topics, but not change them. After cancel, a
// call may still be under way.
func (r Reader) Subscribe(keyspace string, deliver func(topics []string), gap func()) (cancel func()) {
	r.service.node.ExpectCommits()
	return r.service.topics.add(keyspace, &subscriber{deliver, gap})
}
