package raftfsm

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/goleak"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/raftfsm/peer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// startPeer starts a member of a test cluster on a loopback port. A peer that
// only makes calls has a nil handler.
func startPeer(t *testing.T, id string, handle requestHandler) (*peer.Network, peer.Target) {
	t.Helper()
	listener := testutil.Value(net.Listen("tcp", "127.0.0.1:0"))
	target := peer.Target{ID: id, Addr: listener.Addr().String()}
	network := testutil.Value(peer.Start(peer.Config{
		Listener: listener,
		ID:       id,
		Addr:     target.Addr,
		DialTime: testutil.Patience,
		Serve:    func(c *peer.Conn) { serveRequests(c, handle) },
	}))
	t.Cleanup(network.Close)
	network.SetCluster("test")
	return network, target
}

func serverOf(target peer.Target, suffrage raft.ServerSuffrage) raft.Server {
	return raft.Server{
		Suffrage: suffrage,
		ID:       raft.ServerID(target.ID),
		Address:  raft.ServerAddress(target.Addr),
	}
}

// drain returns what a channel holds now.
func drain[T any](c <-chan T) []T {
	var values []T
	for len(c) > 0 {
		values = append(values, <-c)
	}
	return values
}

// receive returns the next value of a channel, or ends the test if none comes.
func receive[T any](t *testing.T, what string, c <-chan T) T {
	t.Helper()
	testutil.Eventually(t, what, func() bool { return len(c) > 0 })
	return <-c
}

// testQuorumWait is the QuorumWait of the parts under test.
const testQuorumWait = 5 * time.Second

// fakeLeadership hands out the views that a test sets.
type fakeLeadership struct{ view atomic.Pointer[leaderView] }

func newFakeLeadership(leader string) *fakeLeadership {
	l := &fakeLeadership{}
	l.view.Store(newLeaderView(peer.Target{ID: leader}, 1))
	return l
}

func (l *fakeLeadership) current() *leaderView { return l.view.Load() }

func (l *fakeLeadership) elect(leader string) {
	old := l.current()
	l.view.Store(newLeaderView(peer.Target{ID: leader}, old.term+1))
	close(old.ended)
}

// fakeRaft is a follower's raft, as far as the inbox and the read index look at it.
type fakeRaft struct {
	term, commit atomic.Uint64
	members      []raft.Server
}

func (r *fakeRaft) CurrentTerm() uint64    { return r.term.Load() }
func (r *fakeRaft) CommitIndex() uint64    { return r.commit.Load() }
func (r *fakeRaft) State() raft.RaftState  { return raft.Follower }
func (r *fakeRaft) servers() []raft.Server { return r.members }

// outcomes records how named requests have ended.
type outcomes struct {
	mu    sync.Mutex
	ended []string
}

func (o *outcomes) add(name string, err error) {
	outcome := "ok"
	switch {
	case errors.Is(err, kverr.ErrUnknown):
		outcome = "unknown"
	case errors.Is(err, kverr.ErrUnavailable):
		outcome = "unavailable"
	case err != nil:
		outcome = err.Error()
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ended = append(o.ended, name+" "+outcome)
}

// expect checks the requests that have ended since the last call, such as "a ok".
// It must run in a synctest bubble.
func (o *outcomes) expect(t *testing.T, want ...string) {
	t.Helper()
	synctest.Wait()
	o.mu.Lock()
	defer o.mu.Unlock()
	if !slices.Equal(o.ended, want) {
		t.Fatalf("ended: %q, want %q", o.ended, want)
	}
	o.ended = nil
}

// runUntilCleanup runs a part's loop for the rest of the test.
func runUntilCleanup(t *testing.T, run func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { run(t.Context()) })
	t.Cleanup(running.Wait)
}

// passTime moves a synctest bubble's clock on, and ticks as a node does.
func passTime(d time.Duration, tick func(time.Time)) {
	for range d / tickInterval {
		time.Sleep(tickInterval)
		tick(time.Now())
		synctest.Wait()
	}
}

// commands returns the log entries from first to last, each of 1,000 bytes.
func commands(first, last, term uint64) []*raft.Log {
	var entries []*raft.Log
	for index := first; index <= last; index++ {
		data := codec.Seal(bytes.Repeat([]byte{byte(index)}, 1000-codec.ChecksumSize), 0)
		entries = append(entries, &raft.Log{Index: index, Term: term, Data: data})
	}
	return entries
}
