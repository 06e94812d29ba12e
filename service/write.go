package service

import (
	"slices"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/version"
	"kvd/raftfsm/machine"
	"kvd/session"
	"kvd/store"
	"kvd/store/tree"
)

// Write applies ops to the file tree, all or none. done gets the revision of the
// last change, or the store's if there was none. A change to one of the server's own
// files is refused with ErrDenied. It makes and renews no session.
func (w Writer) Write(ops []tree.Op, done func(store.Revision, error)) {
	if !w.service.needsPlainWrite(ops) {
		w.WriteWithSessions(ops, done)
		return
	}
	ops = slices.Clone(ops)
	for i := range ops {
		ops[i].Plain = true
	}
	w.write(machine.WritePlainFiles(ops), ops, done)
}

// WriteWithSessions is Write, except that a file which it sets in session.Dir is a
// session, with the deadline that its value states.
func (w Writer) WriteWithSessions(ops []tree.Op, done func(store.Revision, error)) {
	w.write(machine.WriteFiles(ops), ops, done)
}

func (w Writer) write(command machine.Command, ops []tree.Op, done func(store.Revision, error)) {
	if err := validate(ops); err != nil {
		done(0, err)
		return
	}
	report := func(r machine.Result) { done(r.Rev, r.Err) }
	w.caller.proposeIfRoom(command, writtenBytes(ops...), report)
}

// needsPlainWrite reports whether ops must be logged as plain, because one sets a file
// in session.Dir.
//
// A cluster that is still being upgraded has no plain writes. A value that would expire
// there needs one all the same, since its refusal is better than a file that vanishes.
// Any other value is written as the first release writes it, and makes a session.
func (s *Service) needsPlainWrite(ops []tree.Op) bool {
	for i := range ops {
		op := &ops[i]
		if _, inDir := session.Name(op.Path); !inDir || op.Action != tree.Set {
			continue
		}
		if s.node.ClusterVersion() >= version.PlainFiles || session.StatesDeadline(op.Value) {
			return true
		}
	}
	return false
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

// Noop takes a revision through one round of consensus, and changes nothing else.
func (w Writer) Noop(done func(store.Revision, error)) {
	w.caller.proposeIfRoom(machine.Tick{}, 0, func(r machine.Result) { done(r.Rev, r.Err) })
}

// Checkin writes the deadline of the named session. With cas tree.Missing it does
// so only if there is no such session yet.
//
// done always hears the outcome of the write. After a success, due is called once
// half the lease has passed. That is the time to answer a doozer client, which then
// checks in again at once. If req ends first, due may never be called, and the
// session stays.
func (w Writer) Checkin(req Request, name string, cas store.Revision, done func(error), due func()) {
	arrived := time.Now()
	path, err := session.Path(name)
	if err == nil {
		err = req.Wait()
	}
	if err != nil {
		done(err)
		return
	}
	if cas != tree.Missing {
		cas = tree.Clobber
	}

	// The write and the timer run side by side. Whichever finishes second calls due.
	var finished atomic.Int32
	finishOne := func() {
		if finished.Add(1) == 2 {
			due()
		}
	}
	lease := w.service.cfg.Lease
	timer := time.AfterFunc(lease/2, finishOne)
	op := tree.Op{Path: path, Cas: cas, Value: session.FormatDeadline(arrived.Add(lease))}
	w.WriteWithSessions([]tree.Op{op}, func(_ store.Revision, err error) {
		done(err)
		if err != nil {
			timer.Stop()
			return
		}
		finishOne()
	})
	req.OnEnd(func() { timer.Stop() })
}

// FileLock is a lock that was granted to a request.
type FileLock struct {
	// Cas is the revision of the lock's file. Deleting that file releases the lock.
	Cas  store.Revision
	kept bool
}

// Keep says that the client is being told of the lock. Call it on the goroutine on
// which the request ends. Otherwise the lock is released with the request: a cancel
// or a lost connection can stop the reply, and then nobody would release it.
func (l *FileLock) Keep() { l.kept = true }

// LockFile waits until the file of op can be created, first come first served, and
// creates it. The file ends with op.Session, unless that is empty.
//
// If req ends first, it leaves the queue, and done is called only if that was
// already under way. A file that it was granted meanwhile is deleted.
func (w Writer) LockFile(req Request, op tree.Op, done func(*FileLock, error)) {
	err := req.Wait()
	if err == nil {
		err = op.Validate()
	}
	if err != nil {
		done(nil, err)
		return
	}

	s := w.service
	op.Plain = true // so that it is not taken for a checkin
	path := op.Path
	unlock := func(granted store.Revision) []tree.Op {
		return []tree.Op{{Action: tree.Delete, Path: path, Cas: granted}}
	}
	t := &ticket{}
	t.done = func(granted store.Revision, err error) {
		if err != nil {
			done(nil, err)
			return
		}
		lock := &FileLock{Cas: granted}
		req.OnEnd(func() {
			if !lock.kept {
				w.Write(unlock(granted), func(store.Revision, error) {})
			}
		})
		done(lock, nil)
	}
	t.undo = func(granted store.Revision) {
		s.proposeUntilApplied(machine.WriteFiles(unlock(granted)), func() {})
	}
	t.withdraw = func() {
		w.caller.proposeUntilApplied(machine.Withdraw(t.id), func() { s.tickets.forget(t.id) })
	}
	s.tickets.add(t)
	request := machine.LockFile{ID: t.id, Op: op}
	w.caller.proposeIfRoom(request, writtenBytes(op), func(r machine.Result) {
		// Success only says that the request is in the queue. The ticket hears of the grant.
		if r.Err != nil {
			s.tickets.abandon(t, r.Err)
		}
	})
	req.OnEnd(func() { s.tickets.abandon(t, nil) })
}
