package service

import (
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

// Subscribe hears the topics that are announced in a keyspace on any node. deliver
// is called once for each commit, before a later call of Latest completes. gap says
// that topics may have been missed, as the node was cut off or installed a snapshot.
// Neither may block. deliver may keep topics, but not change them. After cancel, a
// call may still be under way.
func (r Reader) Subscribe(keyspace string, deliver func(topics []string), gap func()) (cancel func()) {
	r.service.node.ExpectCommits()
	return r.service.topics.add(keyspace, &subscriber{deliver, gap})
}
