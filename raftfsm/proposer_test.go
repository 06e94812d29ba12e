package raftfsm

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

const resendAfter = time.Second

// textCommand is a command whose encoding is its text.
type textCommand string

func (c textCommand) Append(buf []byte) []byte { return append(buf, c...) }

type sentEntry struct {
	to    string
	entry []byte
}

// String gives the receiver, the number, a star for Oldest, and the start of the commands.
func (s sentEntry) String() string {
	if len(s.entry) == 0 {
		return s.to + " empty"
	}
	header, commands, err := machine.Unseal(s.entry)
	if err != nil {
		return err.Error()
	}
	star := ""
	if header.Oldest {
		star = "*"
	}
	return fmt.Sprintf("%s %d%s %.8s", s.to, header.Seq, star, commands)
}

type fakeLink struct {
	to     string
	rig    *proposerRig
	closed chan struct{}
	once   sync.Once
}

func (l *fakeLink) send(entry []byte) error {
	if l.rig.leaderStuck.Load() {
		<-l.closed
	}
	select {
	case <-l.closed:
		return net.ErrClosed
	default:
		l.rig.sent <- sentEntry{to: l.to, entry: entry}
		return nil
	}
}

func (l *fakeLink) receiveNotices() { <-l.closed }
func (l *fakeLink) close()          { l.once.Do(func() { close(l.closed) }) }

// proposerRig is the proposer of node "self", with fakes around it.
type proposerRig struct {
	*proposer
	outcomes
	t           *testing.T
	leadership  *fakeLeadership
	sent        chan sentEntry
	links       chan *fakeLink
	unreachable atomic.Bool // dialling fails
	leaderStuck atomic.Bool // a send blocks until its link is closed
}

func withProposer(t *testing.T, leader string, test func(*testing.T, *proposerRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &proposerRig{
			t:          t,
			leadership: newFakeLeadership(leader),
			sent:       make(chan sentEntry, 100),
			links:      make(chan *fakeLink, 100),
		}
		r.proposer = newProposer(proposerConfig{
			self:        "self",
			boot:        7,
			quota:       1000,
			version:     func() int { return 2 },
			quorumWait:  testQuorumWait,
			leader:      r.leadership.current,
			resendAfter: resendAfter,
			progress:    &progressClock{},
			submit:      func(_ machine.Header, entry []byte) { r.sent <- sentEntry{to: "self", entry: entry} },
			dial:        r.dialFake,
		})
		runUntilCleanup(t, r.run)
		synctest.Wait()
		test(t, r)
	})
}

func (r *proposerRig) dialFake(leader peer.Target) (leaderLink, error) {
	if r.unreachable.Load() {
		return nil, errors.New("connection refused")
	}
	link := &fakeLink{to: leader.ID, rig: r, closed: make(chan struct{})}
	r.links <- link
	return link, nil
}

// write proposes commands, and lets the proposer act after each. A write is
// named by its first letter.
func (r *proposerRig) write(texts ...string) {
	for _, text := range texts {
		r.propose(textCommand(text), func(result machine.Result) { r.add(text[:1], result.Err) })
		synctest.Wait()
	}
}

// apply reports a batch as applied, with one error or nil for each command.
func (r *proposerRig) apply(seq uint64, errs ...error) {
	receipt := machine.Receipt{Seq: seq}
	for _, err := range errs {
		receipt.Results = append(receipt.Results, machine.Result{Err: err})
	}
	r.complete([]machine.Receipt{receipt})
}

// expectSent checks, and returns, what was sent since the last call.
func (r *proposerRig) expectSent(want ...string) []sentEntry {
	r.t.Helper()
	synctest.Wait()
	sent := drain(r.sent)
	var got []string
	for _, s := range sent {
		got = append(got, s.String())
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("sent %q, want %q", got, want)
	}
	return sent
}

func TestWritesBeyondTheWindowShareABatchAndAreAnsweredInOrder(t *testing.T) {
	for _, leader := range []string{"self", "other"} {
		withProposer(t, leader, func(t *testing.T, r *proposerRig) {
			r.write("a", "b", "c", "d", "e")
			r.expectSent(leader+" 1* a", leader+" 2 b")
			r.expect(t)

			r.apply(1, nil)
			r.expectSent(leader + " 3 cde")
			r.apply(2, nil)
			r.apply(3, nil, errors.New("mismatch"), nil)
			r.expect(t, "a ok", "b ok", "c ok", "d mismatch", "e ok")
			r.expectSent()
		})
	}
}

func TestFullBatchTakesNoMoreWrites(t *testing.T) {
	withProposer(t, "", func(t *testing.T, r *proposerRig) {
		r.write("a", strings.Repeat("b", batchBytes), "c", "d")
		r.leadership.elect("self")
		r.expectSent("self 1* abbbbbbb", "self 2 cd")
	})
}

func TestBatchTakesOnlySoManyTinyWrites(t *testing.T) {
	withProposer(t, "", func(t *testing.T, r *proposerRig) {
		r.write(slices.Repeat([]string{"a"}, batchCommands)...)
		r.write("b")
		r.leadership.elect("self")
		r.expectSent("self 1* aaaaaaaa", "self 2 b")
	})
}

func TestNewLeaderIsSentTheUnappliedBatchesUnchanged(t *testing.T) {
	withProposer(t, "old", func(t *testing.T, r *proposerRig) {
		proposed := time.Now()
		r.write("a", "b", "c")
		r.expectSent("old 1* a", "old 2 b")
		r.apply(1, nil)
		r.expectSent("old 3 c")

		time.Sleep(tickInterval)
		r.write("d")
		r.leadership.elect("new")
		resent := r.expectSent("new 2* b", "new 3 c")
		header, _, err := machine.Unseal(resent[1].entry)
		testutil.Must(t, err)
		want := machine.Header{Version: 2, Origin: "self", Boot: 7, Seq: 3, Now: proposed.UnixMicro(), Quota: 1000}
		if header != want {
			t.Errorf("resent with %+v, want %+v", header, want)
		}

		r.leadership.elect("self")
		r.expectSent("self 2* b", "self 3 c")
		r.apply(2, nil)
		r.expect(t, "a ok", "b ok")
	})
}

func TestSentBatchTakesNoMoreWrites(t *testing.T) {
	withProposer(t, "old", func(t *testing.T, r *proposerRig) {
		r.write("a")
		r.expectSent("old 1* a")
		r.leadership.elect("")
		r.write("b")
		r.leadership.elect("new")
		r.expectSent("new 1* a", "new 2 b")
	})
}

func TestBrokenLinkIsRedialledAndItsBatchesResent(t *testing.T) {
	withProposer(t, "other", func(t *testing.T, r *proposerRig) {
		r.write("a")
		r.expectSent("other 1* a")
		r.unreachable.Store(true)
		(<-r.links).close()
		time.Sleep(10 * retryInterval)
		r.expectSent()
		r.unreachable.Store(false)
		time.Sleep(2 * retryInterval)
		r.expectSent("other 1* a")
	})
}

func TestBatchIsResentAfterSilence(t *testing.T) {
	for _, leader := range []string{"self", "other"} {
		withProposer(t, leader, func(t *testing.T, r *proposerRig) {
			r.write("a")
			passTime(resendAfter, r.tick)
			r.expectSent(leader + " 1* a")
			passTime(2*tickInterval, r.tick)
			r.expectSent(leader + " 1* a")
			r.expect(t)
		})
	}
}

func TestLargeBatchIsAllowedMoreSilence(t *testing.T) {
	withProposer(t, "self", func(t *testing.T, r *proposerRig) {
		r.write(strings.Repeat("a", resendBytes))
		passTime(2*resendAfter, r.tick)
		r.expectSent("self 1* aaaaaaaa")
		passTime(tickInterval, r.tick)
		r.expectSent("self 1* aaaaaaaa")
	})
}

func TestSendToAStuckLeaderIsInterrupted(t *testing.T) {
	withProposer(t, "other", func(t *testing.T, r *proposerRig) {
		defer r.closeLink()
		r.leaderStuck.Store(true)
		r.write("a")
		r.leaderStuck.Store(false)
		r.expectSent()
		passTime(resendAfter+2*tickInterval, r.tick)
		r.expectSent("other 1* a")
	})
}

func TestTimedOutWriteIsUnknownOnlyIfItWasSent(t *testing.T) {
	withProposer(t, "other", func(t *testing.T, r *proposerRig) {
		r.write("a", "b", "c")
		passTime(testQuorumWait-tickInterval, r.tick)
		r.expect(t)
		passTime(tickInterval, r.tick)
		r.expect(t, "a unknown", "b unknown", "c unavailable")
		drain(r.sent)

		// The next batch may skip the two numbers, and is not answered by their late receipts.
		r.write("d")
		r.expectSent("other 3* d")
		r.apply(1, nil)
		r.expect(t)
		r.apply(3, nil)
		r.expect(t, "d ok")
	})
}

func TestLaterWriteHasADeadlineOfItsOwn(t *testing.T) {
	withProposer(t, "", func(t *testing.T, r *proposerRig) {
		r.write("a")
		passTime(time.Second, r.tick)
		r.write("b")
		passTime(testQuorumWait-time.Second, r.tick)
		r.expect(t, "a unavailable")
		passTime(time.Second, r.tick)
		r.expect(t, "b unavailable")
	})
}

func TestQueueThatMovesFailsNoWriteAndGathersThoseThatWait(t *testing.T) {
	withProposer(t, "self", func(t *testing.T, r *proposerRig) {
		for _, text := range []string{"a", "b", "c", "d", "e"} {
			r.write(text)
			passTime(tickInterval, r.tick)
		}
		for seq, errs := range [][]error{{nil}, {nil}, {nil, nil, nil}} {
			passTime(testQuorumWait-time.Second, r.tick)
			r.apply(uint64(seq+1), errs...)
			synctest.Wait()
		}
		r.expect(t, "a ok", "b ok", "c ok", "d ok", "e ok")
	})
}

func TestSlowWorkPutsOffResendAndDeadlineButNotForEver(t *testing.T) {
	withProposer(t, "other", func(t *testing.T, r *proposerRig) {
		tickWithProgress := func(now time.Time) {
			r.progress.note()
			r.tick(now)
		}
		r.write("a")
		passTime(slowWaits*testQuorumWait-tickInterval, tickWithProgress)
		r.expectSent("other 1* a")
		r.expect(t)
		passTime(tickInterval, tickWithProgress)
		r.expect(t, "a unknown")

		// A write that cannot even be sent is better off on another node.
		r.leadership.elect("")
		synctest.Wait()
		r.write("b")
		passTime(testQuorumWait, tickWithProgress)
		r.expect(t, "b unavailable")
	})
}

func TestWritesThatASnapshotCoversAreUnknown(t *testing.T) {
	withProposer(t, "other", func(t *testing.T, r *proposerRig) {
		r.write("a", "b", "c")
		r.expectSent("other 1* a", "other 2 b")
		r.skipTo(2)
		r.expect(t, "a unknown", "b unknown")
		r.expectSent("other 3* c")
	})
}

func TestFullQueueRefusesWritesUntilItDrains(t *testing.T) {
	withProposer(t, "self", func(t *testing.T, r *proposerRig) {
		r.proposer.mu.Lock()
		r.queuedBytes = queueBytes // stands in for that many bytes of earlier writes
		r.proposer.mu.Unlock()
		r.write("a", "b")
		r.expect(t, "b unavailable")
		r.apply(1, nil)
		r.write("c")
		r.expectSent("self 1* a", "self 2* c")
	})
}

func TestClosedProposerFailsWaitingAndLaterWrites(t *testing.T) {
	withProposer(t, "other", func(t *testing.T, r *proposerRig) {
		r.write("a", "b", "c")
		r.close()
		r.write("d")
		r.expect(t, "a unknown", "b unknown", "c unavailable", "d unavailable")
	})
}

func TestReceiptForWhatWasNeverSentIsNotRecognized(t *testing.T) {
	withProposer(t, "other", func(t *testing.T, r *proposerRig) {
		sent := time.Now().UnixMicro()
		r.write("a")
		for receipt, want := range map[*machine.Receipt]bool{
			{Seq: 1, Now: sent}:     true,
			{Seq: 1, Now: sent - 1}: false,
			{Seq: 2, Now: sent}:     false,
		} {
			if got := r.recognizes([]machine.Receipt{*receipt}); got != want {
				t.Errorf("%+v is recognized: %t", *receipt, got)
			}
		}
		for progress, want := range map[machine.Progress]bool{
			{Boot: 6, Seq: 9}: false,
			{Boot: 7, Seq: 1}: false,
			{Boot: 7, Seq: 2}: true,
			{Boot: 8}:         true,
		} {
			if got := r.isBehind(progress); got != want {
				t.Errorf("behind %+v: %t", progress, got)
			}
		}
	})
}

func TestProbeWritesOnlyIfNoWriteHasJustSucceeded(t *testing.T) {
	withProposer(t, "other", func(t *testing.T, r *proposerRig) {
		r.write("a")
		r.apply(1, nil)
		testutil.Must(t, r.probe(t.Context()))
		r.expectSent("other 1* a")

		time.Sleep(probeAge)
		ctx, cancel := context.WithTimeout(t.Context(), testQuorumWait)
		defer cancel()
		if err := r.probe(ctx); !errors.Is(err, kverr.ErrUnavailable) {
			t.Errorf("a probe that is never applied gives %v", err)
		}
		r.expectSent("other 2* \x00")
	})
}

func TestOnlyAFollowerAsksForCommitNotices(t *testing.T) {
	withProposer(t, "self", func(t *testing.T, r *proposerRig) {
		r.requestNotices()
		r.expectSent()
		r.leadership.elect("other")
		r.expectSent("other empty")
		r.requestNotices()
		r.expectSent("other empty")
		r.write("a")
		r.expectSent("other 1* a")
	})
}
