package service

import (
	"errors"
	"fmt"
	"iter"
	"slices"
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
	command := machine.Commit{Commit: c}
	report := func(r machine.Result) { done(r.Err) }
	if c.IsLarge() && w.service.canStage() {
		arrived := time.Now()
		w.caller.queue.run(func() { w.caller.commitInParts(command, c.Sorted, arrived, report) })
		return
	}
	w.caller.proposeIfRoom(command, cellBytes(c), report)
}

// CommitTxn applies c atomically and waits for the outcome. The caller's later writes
// may overtake it. It fails with ErrConflict if one of c's watches has fired, and with
// ErrLocksLost if locks were freed because the leader took this node for dead. Whatever
// the result, locks are released. They may be nil.
//
// The writes are not those of c, because a list of very many would be one huge
// allocation, which holds up the whole process. They must name distinct cells in the
// order of the store, be within limits.TxnWrites, and be the same each time they are read.
func (w Writer) CommitTxn(c table.Commit, writes iter.Seq[table.Write], locks *Locks) error {
	return w.caller.commitAndWait(&c, writes, locks)
}

func (c *Caller) commitAndWait(
	commit *table.Commit, writes iter.Seq[table.Write], locks *Locks,
) error {
	isSmall := true
	if c.service.canStage() {
		commit.Writes, isSmall = table.CollectSmall(writes)
	} else {
		commit.Writes = slices.Collect(writes)
	}
	return locks.endWith(func(txn uint64) error {
		if err := commit.Validate(); err != nil {
			return err
		}
		if err := c.service.renewWatches(commit); err != nil {
			return err
		}
		command := machine.Commit{Commit: commit, Txn: txn}
		return awaitResult(func(done func(machine.Result)) {
			if isSmall {
				c.proposeIfRoom(command, cellBytes(commit), done)
				return
			}
			arrived := time.Now()
			c.queue.await()
			c.commitInParts(command, writes, arrived, done)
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

func (s *Service) canStage() bool { return s.node.ClusterVersion() >= version.Steps }

// commitInParts stages the sorted writes of a large commit. It returns once it has proposed
// to publish them, or has failed. It does not go through the caller's queue.
func (c *Caller) commitInParts(
	commit machine.Commit, sorted iter.Seq[table.Write], arrived time.Time,
	done func(machine.Result),
) {
	s := c.service
	if err := s.admitLargeCommit(arrived); err != nil {
		done(machine.Result{Err: err})
		return
	}
	id := s.tickets.beginTxn()
	ended := s.cfg.Node.OnHeavyWork()
	finish := func(r machine.Result) {
		ended()
		if r.Err != nil {
			s.proposeUntilApplied(machine.Unstage(id), s.tickets.endTxn)
		} else {
			s.tickets.endTxn()
		}
		<-s.largeCommits
		done(r)
	}

	now := time.Now().UnixMicro()
	parts, size, err := c.stageParts(id, table.Parts(commit.Keyspace, sorted, now))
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
	s.node.ProposeIfRoom(publish, c.admission(publish, size), s.awaitingJobs(finish))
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
// It returns the number of parts, and the size of their cells.
func (c *Caller) stageParts(
	id uint64, parts iter.Seq[*table.Commit],
) (count int, size int64, err error) {
	s := c.service
	for part := range parts {
		s.awaitCheckpoint()
		stage := machine.Stage{ID: id, Earlier: count, Part: part}
		admission := c.admission(stage, cellBytes(part))
		err := awaitResult(func(done func(machine.Result)) {
			s.node.ProposeIfRoom(stage, admission, done)
		})
		if errors.Is(err, kverr.ErrUnknown) {
			return 0, 0, errNotStaged // a part has no effect, whether or not it was logged
		}
		if err != nil {
			return 0, 0, err
		}
		count++
		size += admission.Size
	}
	return count, size, nil
}

// awaitCheckpoint waits while the store is crowded, unless the service closes.
func (s *Service) awaitCheckpoint() {
	for s.StoreIsCrowded() {
		if !s.pauseBeforeRetry() {
			return
		}
	}
}
