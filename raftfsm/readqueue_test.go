package raftfsm

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// readRig is a read queue whose rounds last until the test ends them.
type readRig struct {
	*readQueue
	outcomes
	t            *testing.T
	appliedIndex atomic.Uint64
	caughtUp     atomic.Bool
	rounds       atomic.Int64 // how many have begun
	results      chan uint64  // 0 fails a round
}

func withReadQueue(t *testing.T, test func(*testing.T, *readRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &readRig{t: t, results: make(chan uint64)}
		r.readQueue = newReadQueue(readQueueConfig{
			quorumWait:  testQuorumWait,
			leader:      newFakeLeadership("other").current,
			applied:     r.appliedIndex.Load,
			progress:    &progressClock{},
			hasCaughtUp: r.caughtUp.Load,
			readIndex: func(*leaderView) (uint64, bool) {
				r.rounds.Add(1)
				index := <-r.results
				return index, index != 0
			},
		})
		runUntilCleanup(t, r.run)
		defer close(r.results)
		test(t, r)
	})
}

// read queues reads, and lets the queue act after each.
func (r *readRig) read(names ...string) {
	for _, name := range names {
		r.readQueue.add(func(err error) { r.outcomes.add(name, err) })
		synctest.Wait()
	}
}

func (r *readRig) endRound(index uint64) {
	r.t.Helper()
	synctest.Wait()
	select {
	case r.results <- index:
	default:
		r.t.Fatal("no round is running")
	}
	synctest.Wait()
}

func (r *readRig) applyUpTo(index uint64) {
	r.appliedIndex.Store(index)
	r.release()
}

func TestReadIsNotCreditedToARoundThatBeganBeforeIt(t *testing.T) {
	withReadQueue(t, func(t *testing.T, r *readRig) {
		r.applyUpTo(100)
		r.read("early", "late")
		r.endRound(5)
		r.expect(t, "early ok")
		r.endRound(5)
		r.expect(t, "late ok")
	})
}

func TestReadsThatWaitTogetherShareARound(t *testing.T) {
	withReadQueue(t, func(t *testing.T, r *readRig) {
		r.applyUpTo(100)
		r.read("a", "b", "c")
		passTime(tickInterval, r.tick) // puts d in another group than b and c
		r.read("d")
		r.endRound(5)
		r.endRound(5)
		r.expect(t, "a ok", "b ok", "c ok", "d ok")
		if rounds := r.rounds.Load(); rounds != 2 {
			t.Errorf("%d rounds, want 2", rounds)
		}
	})
}

func TestReadWaitsUntilItsIndexIsApplied(t *testing.T) {
	withReadQueue(t, func(t *testing.T, r *readRig) {
		r.read("a", "b")
		r.endRound(5)
		r.endRound(8) // a round does not wait for the reads of the one before
		r.applyUpTo(4)
		r.expect(t)
		r.applyUpTo(5)
		r.expect(t, "a ok")
		r.applyUpTo(9)
		r.expect(t, "b ok")
	})
}

func TestReadWithoutAnIndexIsNotReleasedByAnApply(t *testing.T) {
	withReadQueue(t, func(t *testing.T, r *readRig) {
		r.read("a")
		r.applyUpTo(100)
		r.expect(t)
	})
}

func TestFailedRoundIsRepeatedTogetherWithNewerReads(t *testing.T) {
	withReadQueue(t, func(t *testing.T, r *readRig) {
		r.applyUpTo(100)
		r.read("a", "b")
		r.endRound(0)
		r.expect(t)
		time.Sleep(readRetryInterval)
		r.endRound(5)
		r.expect(t, "a ok", "b ok")
	})
}

func TestEachReadIsUnavailableAfterItsOwnDeadline(t *testing.T) {
	withReadQueue(t, func(t *testing.T, r *readRig) {
		r.read("unapplied")
		r.endRound(5)
		r.read("in-round", "queued")
		passTime(time.Second, r.tick)
		r.read("later")
		passTime(testQuorumWait-time.Second-tickInterval, r.tick)
		r.expect(t)
		passTime(tickInterval, r.tick)
		r.expect(t, "unapplied unavailable", "in-round unavailable", "queued unavailable")

		// The reads that have failed are not answered again.
		r.applyUpTo(5)
		r.endRound(5)
		r.endRound(5)
		r.expect(t, "later ok")
	})
}

func TestReadWithAQuorumWaitsForSlowWorkUnlessTheNodeIsStarting(t *testing.T) {
	withReadQueue(t, func(t *testing.T, r *readRig) {
		tickWithProgress := func(now time.Time) {
			r.progress.note()
			r.tick(now)
		}
		r.read("a")
		r.endRound(7)
		passTime(testQuorumWait, tickWithProgress)
		r.expect(t, "a unavailable")

		r.caughtUp.Store(true)
		r.read("b")
		r.endRound(7)
		r.read("no quorum")
		passTime(3*testQuorumWait, tickWithProgress)
		r.expect(t, "no quorum unavailable")
		passTime(testQuorumWait, r.tick)
		r.expect(t, "b unavailable")
	})
}

func TestClosedReadQueueFailsWaitingAndLaterReads(t *testing.T) {
	withReadQueue(t, func(t *testing.T, r *readRig) {
		r.read("a", "b")
		r.close()
		r.read("c")
		r.expect(t, "a unavailable", "b unavailable", "c unavailable")
	})
}
