package service

import (
	"errors"
	"fmt"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/version"
	"kvd/raftfsm/machine"
	"kvd/store"
	"kvd/store/table"
)

// maxLargeCommits is how many large commits a node has under way. Each is in every
// node's memory until it is written, and every read of a table has to look at it.
const maxLargeCommits = 4

var errNotStaged = fmt.Errorf(
	"%w: no quorum took the parts of a large commit", kverr.ErrUnavailable)

// Commit applies c atomically, after the caller's earlier writes and before its later
// ones. It keeps c until it calls done.
func (w Writer) Commit(c *table.Commit, done func(error)) {
	if err := c.Validate(); err != nil {
		done(err)
		return
	}
	report := func(r machine.Result) { done(r.Err) }
	if w.service.needsStaging(c) {
		command := machine.Commit{Commit: c}
		arrived := time.Now()
		w.caller.queue.run(func() { w.caller.commitInParts(command, arrived, report) })
		return
	}
	w.caller.proposeIfRoom(machine.Commit{Commit: c}, cellBytes(c), report)
}

// CommitTxn applies c atomically and waits for the outcome. The caller's later writes
// may overtake it. It fails with ErrConflict if one of c's watches has fired, and with
// ErrLocksLost if locks were freed because the leader took this node for dead. Whatever
// the result, locks are released. They may be nil.
func (w Writer) CommitTxn(c *table.Commit, locks *Locks) error {
	return w.caller.commitAndWait(c, locks)
}

func (c *Caller) commitAndWait(commit *table.Commit, locks *Locks) error {
	return locks.endWith(func(txn uint64) error {
		if err := commit.Validate(); err != nil {
			return err
		}
		if err := c.service.renewWatches(commit); err != nil {
			return err
		}
		command := machine.Commit{Commit: commit, Txn: txn}
		return awaitResult(func(done func(machine.Result)) {
			if c.service.needsStaging(commit) {
				arrived := time.Now()
				c.queue.await()
				c.commitInParts(command, arrived, done)
			} else {
				c.proposeIfRoom(command, cellBytes(commit), done)
			}
		})
	})
}

// awaitResult waits for a proposal. The node answers each, also when it closes.
func awaitResult(propose func(done func(machine.Result))) error {
	outcome := make(chan error, 1)
	propose(func(r machine.Result) { outcome <- r.Err })
	return <-outcome
}

// renewWatches fails with ErrConflict if one of c's watches has already fired. It does
// the part of that check that may be long, so that the state machine need not.
func (s *Service) renewWatches(c *table.Commit) error {
	if len(c.Watches) == 0 {
		return nil
	}
	return s.node.Store().View(func(v *store.View) error {
		held := c.RenewWatches(v)
		if !held {
			return kverr.ErrConflict
		}
		return nil
	})
}

func (s *Service) needsStaging(c *table.Commit) bool {
	return c.IsLarge() && s.node.Machine().Version() >= version.Steps
}

// commitInParts stages a large commit, and returns once it has proposed to publish it,
// or has failed. It does not go through the caller's queue.
func (c *Caller) commitInParts(
	commit machine.Commit, arrived time.Time, done func(machine.Result),
) {
	s := c.service
	if err := s.admitLargeCommit(arrived); err != nil {
		done(machine.Result{Err: err})
		return
	}
	id := s.tickets.beginTxn()
	finish := func(r machine.Result) {
		if r.Err != nil {
			s.proposeUntilApplied(machine.Unstage(id), s.tickets.endTxn)
		} else {
			s.tickets.endTxn()
		}
		<-s.largeCommits
		done(r)
	}

	parts, err := c.stageParts(id, commit.Commit)
	if err == nil {
		err = s.renewWatches(commit.Commit)
	}
	if err != nil {
		finish(machine.Result{Err: err})
		return
	}
	rest := *commit.Commit
	rest.Writes = nil
	publish := machine.Publish{ID: id, Parts: parts}
	publish.Commit = machine.Commit{Commit: &rest, Txn: commit.Txn}
	// The cells take room once more when the job writes them.
	admission := c.admission(publish, cellBytes(commit.Commit))
	s.node.ProposeIfRoom(publish, admission, s.awaitingJobs(finish))
}

// admitLargeCommit waits for a place in s.largeCommits. The wait for a quorum counts
// from the commit's arrival, or those that queue would each wait in full, one after another.
func (s *Service) admitLargeCommit(arrived time.Time) error {
	s.largeCommits <- struct{}{}
	if s.cutOff.Load() && time.Since(arrived) >= s.cfg.Node.QuorumWait {
		<-s.largeCommits
		return errCutOff
	}
	return nil
}

// stageParts has one part in the log at a time, so another write waits for one at most.
func (c *Caller) stageParts(id uint64, commit *table.Commit) (parts int, err error) {
	s := c.service
	commit.Parts(time.Now().UnixMicro(), func(part *table.Commit) bool {
		s.awaitCheckpoint()
		stage := machine.Stage{ID: id, Earlier: parts, Part: part}
		err = awaitResult(func(done func(machine.Result)) {
			s.node.ProposeIfRoom(stage, c.admission(stage, cellBytes(part)), done)
		})
		parts++
		return err == nil
	})
	if errors.Is(err, kverr.ErrUnknown) {
		return 0, errNotStaged // a part has no effect, whether or not it was logged
	}
	return parts, err
}

// awaitCheckpoint waits while the store is crowded, unless the service closes.
func (s *Service) awaitCheckpoint() {
	for s.StoreIsCrowded() {
		if !s.pauseBeforeRetry() {
			return
		}
	}
}
