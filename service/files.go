package service

import (
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/raftfsm/machine"
	"kvd/session"
	"kvd/store"
	"kvd/store/tree"
)

// WriteFiles applies ops, all or none. done gets the revision of the last
// change, or the store's if there was none. The server's own files are refused
// with ErrDenied.
func (s *Service) WriteFiles(ops []tree.Op, done func(store.Revision, error)) {
	if err := validate(ops); err != nil {
		done(0, err)
		return
	}
	s.node.Propose(machine.WriteFiles(ops), func(r machine.Result) { done(r.Rev, r.Err) })
}

func validate(ops []tree.Op) error {
	size := 0
	for i := range ops {
		if err := ops[i].Validate(); err != nil {
			return err
		}
		size += len(ops[i].Path) + len(ops[i].Value) + len(ops[i].Session)
	}
	return kverr.CheckSize("size of a transaction's writes", size, limits.TxnWrites)
}

// Noop takes a revision through one round of consensus.
func (s *Service) Noop(done func(store.Revision, error)) {
	s.node.Propose(machine.Tick{}, func(r machine.Result) { done(r.Rev, r.Err) })
}

// Checkin writes the deadline of the named session; with cas 0 only if there is
// no such session. An error comes at once, and success when half the lease is
// left. After cancel, done may not be called; the session stays.
func (s *Service) Checkin(name string, cas store.Revision, done func(error)) (cancel func()) {
	arrived := time.Now()
	path, err := session.Path(name)
	if err != nil {
		done(err)
		return func() {}
	}
	if cas != tree.Missing {
		cas = tree.Clobber
	}
	// The reply leaves when the second of the write and the timer is through.
	var steps atomic.Int32
	step := func() {
		if steps.Add(1) == 2 {
			done(nil)
		}
	}
	timer := time.AfterFunc(s.cfg.Lease/2, step)
	op := tree.Op{Path: path, Cas: cas, Value: session.FormatDeadline(arrived.Add(s.cfg.Lease))}
	s.WriteFiles([]tree.Op{op}, func(_ store.Revision, err error) {
		if err == nil {
			step()
			return
		}
		timer.Stop()
		done(err)
	})
	return func() { timer.Stop() }
}

// LockFile waits its turn, first come first served, and creates the file, which
// ends with the session unless that is empty. done gets the file's revision.
//
// After cancel, done is called only if that was under way. The request leaves
// the queue, and a file that it was granted meanwhile is deleted.
func (s *Service) LockFile(path string, value []byte, sessionName string, done func(store.Revision, error)) (cancel func()) {
	op := tree.Op{Path: path, Value: value, Session: sessionName}
	if err := op.Validate(); err != nil {
		done(0, err)
		return func() {}
	}
	t := &ticket{done: done}
	t.undo = func(granted store.Revision) {
		s.insist(machine.WriteFiles{{Action: tree.Delete, Path: path, Cas: granted}}, func() {})
	}
	t.withdraw = func() { s.insist(machine.Withdraw(t.id), func() { s.tickets.forget(t.id) }) }
	s.tickets.add(t)
	s.node.Propose(machine.LockFile{ID: t.id, Op: op}, func(r machine.Result) {
		if r.Err != nil {
			s.tickets.abandon(t, r.Err)
		}
	})
	return func() { s.tickets.abandon(t, nil) }
}
