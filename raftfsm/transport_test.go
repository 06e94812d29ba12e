package raftfsm

import (
	"context"
	"errors"
	"io"
	"math"
	"net"
	"os"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/codec"
	"kvd/internal/testutil"
	"kvd/raftfsm/peer"
)

// fakeLog stands for a log whose entries up to durable are on disk. A wait for a
// later entry is reported on waits, and lasts until the test ends the sync.
type fakeLog struct {
	ctx     context.Context
	durable atomic.Uint64
	waits   chan uint64
	syncs   chan error
	trimmed bool
}

func newFakeLog(ctx context.Context) *fakeLog {
	l := &fakeLog{ctx: ctx, waits: make(chan uint64, 10), syncs: make(chan error, 1)}
	l.durable.Store(math.MaxUint64)
	return l
}

func (l *fakeLog) awaitSync(index uint64) error {
	if index <= l.durable.Load() {
		return nil
	}
	l.waits <- index
	return awaitError(l.ctx, l.syncs)
}

func (l *fakeLog) knowsTermOf(uint64) bool { return !l.trimmed }

func (l *fakeLog) GetLog(index uint64, entry *raft.Log) error {
	*entry = *commands(index, index, 2)[0]
	return nil
}

// expectWait checks that the call which answers on result is waiting for index instead.
func (l *fakeLog) expectWait(t *testing.T, index uint64, result <-chan error) {
	t.Helper()
	testutil.Eventually(t, "a wait or a result", func() bool { return len(l.waits)+len(result) > 0 })
	if len(result) > 0 {
		t.Fatalf("the call returned %v before the sync", <-result)
	}
	if got := <-l.waits; got != index {
		t.Fatalf("waited for index %d, want %d", got, index)
	}
}

// transportRig connects a leader's transport to a follower's inbox, on a loopback
// port. The test plays the follower's raft, which is in term 2.
type transportRig struct {
	*transport
	t           *testing.T
	stop        context.CancelFunc // closes the leader
	leaderLog   *fakeLog
	frozen      atomic.Bool // the leader's disk
	store       []byte      // what the leader exports
	follower    raft.Server
	inbox       *inbox
	followerLog *fakeLog
	hangups     atomic.Int64 // how many more requests the follower drops
}

func startTransport(t *testing.T) *transportRig {
	r := &transportRig{t: t, leaderLog: newFakeLog(t.Context()), followerLog: newFakeLog(t.Context())}
	state := &fakeRaft{}
	state.term.Store(2)
	r.inbox = newInbox(t.Context(), inboxConfig{
		raft:         state,
		diskFrozen:   func() bool { return false },
		progress:     &progressClock{},
		witness:      func(*peer.Conn, *raft.AppendEntriesRequest) {},
		awaitBacklog: func() {},
		awaitSync:    r.followerLog.awaitSync,
	})
	_, target := startPeer(t, "follower", func(c *peer.Conn, kind byte, payload []byte) error {
		if left := r.hangups.Add(-1); left >= 0 {
			return io.EOF
		}
		return r.inbox.serve(c, kind, payload)
	})
	r.follower = serverOf(target, raft.Voter)

	network, _ := startPeer(t, "leader", nil)
	r.transport = &transport{
		network:     network,
		followers:   &followerTable{},
		log:         r.leaderLog,
		diskFrozen:  r.frozen.Load,
		leadsMember: func(raft.ServerID, uint64) bool { return false },
		controlTime: testutil.Patience,
		pulses:      &pulseTable{},
		warn:        func(string, ...any) {},
	}
	r.ctx, r.stop = context.WithCancel(t.Context())
	return r
}

func inBackground(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

func (r *transportRig) startAppend(
	req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) <-chan error {
	return inBackground(func() error {
		return r.AppendEntries(r.follower.ID, r.follower.Address, req, resp)
	})
}

// respond answers the next request to the follower's raft, and returns that request.
func (r *transportRig) respond(resp any) any {
	r.t.Helper()
	rpc := receive(r.t, "a request to raft", r.inbox.rpcs)
	rpc.Respond(resp, nil)
	return rpc.Command
}

// acceptEntries is respond for an append that may be long enough to bring heartbeats.
func (r *transportRig) acceptEntries() *raft.AppendEntriesRequest {
	r.t.Helper()
	for {
		req := r.respond(accepted).(*raft.AppendEntriesRequest)
		if !isHeartbeat(req) {
			return req
		}
	}
}

var accepted = &raft.AppendEntriesResponse{Term: 2, Success: true}

// appendOf returns an append of term 2 that brings the entries from first to last.
func appendOf(first, last, commit uint64) *raft.AppendEntriesRequest {
	return &raft.AppendEntriesRequest{
		RPCHeader: raft.RPCHeader{
			ProtocolVersion: raft.ProtocolVersionMax,
			ID:              []byte("leader"),
			Addr:            []byte("addr"),
		},
		Term:              2,
		PrevLogEntry:      first - 1,
		PrevLogTerm:       1,
		Entries:           commands(first, last, 2),
		LeaderCommitIndex: commit,
	}
}

func TestAppendAndItsResponseArriveUnchanged(t *testing.T) {
	r := startTransport(t)
	req := appendOf(300, 302, 298)
	req.Entries[0].Term = 1
	req.Entries[1].Type = raft.LogConfiguration
	want := raft.AppendEntriesResponse{Term: 2, LastLog: 299, Success: true}
	var resp raft.AppendEntriesResponse
	result := r.startAppend(req, &resp)
	got := r.respond(&want)
	testutil.Must(t, receive(t, "the response", result))
	if !reflect.DeepEqual(got, req) {
		t.Errorf("raft got %+v, want %+v", got, req)
	}
	if !reflect.DeepEqual(resp, want) {
		t.Errorf("the response is %+v, want %+v", resp, want)
	}
	if index := r.followers.get(r.follower.ID).index; index != 302 {
		t.Errorf("the follower is recorded at %d, want 302", index)
	}
}

func TestAppendHasRelease1sBytes(t *testing.T) {
	r := startTransport(t)
	frames := make(chan string, 2)
	_, target := startPeer(t, "old", func(c *peer.Conn, kind byte, payload []byte) error {
		frames <- string(rune(kind)) + string(payload)
		if kind == kindAppend {
			return nil
		}
		return c.Send(kindAppend, []byte("\x07\x09\x00\x01"))
	})
	r.follower = serverOf(target, raft.Voter)
	req := appendOf(300, 300, 5)
	req.Entries[0].Data = []byte("data")
	var resp raft.AppendEntriesResponse
	testutil.Must(t, receive(t, "the response", r.startAppend(req, &resp)))
	want := []string{"\x02\x02\xab\x02\x01\x05\x01addr", "\x03\x02\x00data"}
	if got := drain(frames); !slices.Equal(got, want) {
		t.Errorf("sent %q, want %q", got, want)
	}
	if resp.Term != 7 || resp.LastLog != 9 || resp.Success || !resp.NoRetryBackoff {
		t.Errorf("read %+v", resp)
	}
}

func TestFollowersAnswerCountsOnlyAfterTheLeadersOwnSync(t *testing.T) {
	for _, syncErr := range []error{nil, errors.New("the sync failed")} {
		r := startTransport(t)
		r.leaderLog.durable.Store(10)
		result := r.startAppend(appendOf(10, 12, 0), new(raft.AppendEntriesResponse))
		r.respond(accepted) // the follower has the entries while the leader syncs
		r.leaderLog.expectWait(t, 12, result)
		r.leaderLog.syncs <- syncErr
		if err := receive(t, "the response", result); !errors.Is(err, syncErr) {
			t.Errorf("got %v, want %v", err, syncErr)
		}
	}
}

func TestFormerLeaderAcknowledgesOnlyAfterItsOwnSync(t *testing.T) {
	r := startTransport(t)
	r.followerLog.durable.Store(10)
	result := r.startAppend(appendOf(10, 12, 0), new(raft.AppendEntriesResponse))
	r.respond(accepted)
	r.followerLog.expectWait(t, 12, result)
	r.followerLog.syncs <- nil
	testutil.Must(t, receive(t, "the response", result))
}

func TestRejectedAppendIsReportedAtOnceAndIsNoProgress(t *testing.T) {
	r := startTransport(t)
	r.leaderLog.durable.Store(0)
	r.leaderLog.syncs <- errors.New("waited for the sync")
	want := raft.AppendEntriesResponse{Term: 2, LastLog: 4, NoRetryBackoff: true}
	var resp raft.AppendEntriesResponse
	result := r.startAppend(appendOf(10, 12, 0), &resp)
	r.respond(&want)
	testutil.Must(t, receive(t, "the response", result))
	if !reflect.DeepEqual(resp, want) {
		t.Errorf("the response is %+v, want %+v", resp, want)
	}
	if index := r.followers.get(r.follower.ID).index; index != 0 {
		t.Errorf("the follower is recorded at %d", index)
	}
}

func TestLargeAppendIsCutShortWhereRaftSeesIt(t *testing.T) {
	r := startTransport(t)
	req := appendOf(10, 12, 12)
	req.Entries[0].Data = codec.Seal(make([]byte, appendBytes), 0)
	result := r.startAppend(req, new(raft.AppendEntriesResponse))
	got := r.acceptEntries()
	testutil.Must(t, receive(t, "the response", result))
	if len(got.Entries) != 1 || len(req.Entries) != 1 {
		t.Errorf("%d entries arrived and raft counts %d, want 1", len(got.Entries), len(req.Entries))
	}
	if got.LeaderCommitIndex != 10 {
		t.Errorf("the commit index is %d, past the entry that arrived", got.LeaderCommitIndex)
	}
}

func TestFullAppendIsExtendedOnlyWhileTheNodeLeads(t *testing.T) {
	for checksPassed, want := range []int{raftAppendEntries, raftAppendEntries, 500} {
		r := startTransport(t)
		r.lastIndex = func() uint64 { return 500 }
		r.leadsMember = func(raft.ServerID, uint64) bool {
			checksPassed--
			return checksPassed >= 0
		}
		req := appendOf(1, raftAppendEntries, 0)
		result := r.startAppend(req, new(raft.AppendEntriesResponse))
		got := r.acceptEntries()
		testutil.Must(t, receive(t, "the response", result))
		if !reflect.DeepEqual(got.Entries, commands(1, uint64(want), 2)) || len(req.Entries) != want {
			t.Errorf("%d entries arrived and raft counts %d, want %d", len(got.Entries), len(req.Entries), want)
		}
	}
}

func TestEntryThatWasDamagedOnItsWayNeverReachesRaft(t *testing.T) {
	r := startTransport(t)
	req := appendOf(10, 11, 0)
	req.Entries[1].Data[5]++
	result := r.startAppend(req, new(raft.AppendEntriesResponse))
	testutil.Eventually(t, "an outcome", func() bool { return len(result)+len(r.inbox.rpcs) > 0 })
	if len(r.inbox.rpcs) > 0 {
		t.Error("raft got the entry")
	}
}

func TestPulseAnswersAHeartbeatThatIsStuck(t *testing.T) {
	r := startTransport(t)
	r.pulses.note(string(r.follower.ID))
	// This heartbeat goes to the follower's raft, which answers nothing.
	var resp raft.AppendEntriesResponse
	testutil.Must(t, receive(t, "the response", r.startAppend(&raft.AppendEntriesRequest{Term: 1}, &resp)))
	if !resp.Success || resp.Term != 1 {
		t.Errorf("the response is %+v", resp)
	}
}

func TestAppendIsRetriedOnlyWhileTheNodeLeads(t *testing.T) {
	r := startTransport(t)
	r.hangups.Store(1)
	result := r.startAppend(appendOf(10, 10, 0), new(raft.AppendEntriesResponse))
	if err := receive(t, "the failure", result); err == nil {
		t.Fatal("an append that was dropped succeeded")
	}

	r.hangups.Store(2)
	r.leadsMember = func(id raft.ServerID, term uint64) bool { return id == r.follower.ID && term == 2 }
	result = r.startAppend(appendOf(10, 10, 0), new(raft.AppendEntriesResponse))
	r.respond(accepted)
	testutil.Must(t, receive(t, "the response", result))
}

func TestOnlyARoutineHeartbeatIsAnsweredWithoutRaft(t *testing.T) {
	r := startTransport(t)
	var resp raft.AppendEntriesResponse
	for range 3 {
		result := r.startAppend(&raft.AppendEntriesRequest{Term: 2}, &resp)
		testutil.Must(t, receive(t, "the response", result))
	}
	if queued := len(drain(r.inbox.rpcs)); !resp.Success || queued != 1 {
		t.Errorf("success is %t and raft got %d heartbeats, want true and 1", resp.Success, queued)
	}

	result := r.startAppend(&raft.AppendEntriesRequest{Term: 1}, &resp)
	r.respond(&raft.AppendEntriesResponse{Term: 2})
	testutil.Must(t, receive(t, "the response", result))
	if resp.Success || resp.Term != 2 {
		t.Errorf("a deposed leader was told %+v", resp)
	}
}

func TestHeartbeatThatTimesOutEndsTheAppendToItsFollower(t *testing.T) {
	r := startTransport(t)
	pending := r.startAppend(appendOf(10, 10, 0), new(raft.AppendEntriesResponse))
	receive(t, "the append", r.inbox.rpcs)

	// This heartbeat goes to the follower's raft, which answers nothing.
	r.controlTime = time.Millisecond
	heartbeat := r.startAppend(&raft.AppendEntriesRequest{Term: 1}, new(raft.AppendEntriesResponse))
	if err := receive(t, "the heartbeat's failure", heartbeat); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the heartbeat ended with %v", err)
	}
	if err := receive(t, "the append's failure", pending); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the append ended with %v", err)
	}
}

func TestVoteRequestsReachRaftAndAreAnswered(t *testing.T) {
	r := startTransport(t)
	id, addr := r.follower.ID, r.follower.Address

	vote := &raft.RequestVoteRequest{Term: 3, LastLogIndex: 9, LeadershipTransfer: true}
	var voted raft.RequestVoteResponse
	result := inBackground(func() error { return r.RequestVote(id, addr, vote, &voted) })
	got := r.respond(&raft.RequestVoteResponse{Term: 3, Granted: true})
	testutil.Must(t, receive(t, "the vote", result))
	if !reflect.DeepEqual(got, vote) || !voted.Granted {
		t.Errorf("raft got %+v, and the candidate %+v", got, voted)
	}

	preVote := &raft.RequestPreVoteRequest{Term: 4, LastLogTerm: 2}
	var preVoted raft.RequestPreVoteResponse
	result = inBackground(func() error { return r.RequestPreVote(id, addr, preVote, &preVoted) })
	got = r.respond(&raft.RequestPreVoteResponse{Term: 5})
	testutil.Must(t, receive(t, "the pre-vote", result))
	if !reflect.DeepEqual(got, preVote) || preVoted.Granted || preVoted.Term != 5 {
		t.Errorf("raft got %+v, and the candidate %+v", got, preVoted)
	}
}

func TestNodeWithAFrozenDiskNeitherLeadsNorCampaigns(t *testing.T) {
	r := startTransport(t)
	r.frozen.Store(true)
	id, addr := r.follower.ID, r.follower.Address
	for name, err := range map[string]error{
		"heartbeat": <-r.startAppend(&raft.AppendEntriesRequest{Term: 2}, new(raft.AppendEntriesResponse)),
		"vote":      r.RequestVote(id, addr, new(raft.RequestVoteRequest), nil),
		"pre-vote":  r.RequestPreVote(id, addr, new(raft.RequestPreVoteRequest), nil),
	} {
		if !errors.Is(err, errDiskFrozen) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestDamagedOrCutOffSnapshotDoesNotReadAsComplete(t *testing.T) {
	good := codec.Seal([]byte("data"), 0)
	damaged := append([]byte("dada"), good[4:]...)
	for name, chunks := range map[string][][]byte{
		"damaged": {good, damaged, codec.Seal(nil, 0)},
		"cut off": {good},
	} {
		t.Run(name, func(t *testing.T) {
			r := startTransport(t)
			c := testutil.Value(r.network.Dial(targetOf(r.follower.ID, r.follower.Address)))
			c.Queue(kindInstall, []byte("{}"))
			for _, chunk := range chunks {
				c.Queue(kindChunk, chunk)
			}
			testutil.Must(t, c.Flush())
			r.network.Hangup(c)
			data, err := io.ReadAll(receive(t, "the snapshot", r.inbox.rpcs).Reader)
			if err == nil || string(data) != "data" {
				t.Errorf("read %q and %v", data, err)
			}
		})
	}
}

func TestLogIsKeptForFollowersThatAnswerOrInstall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var followers followerTable
		followers.set("silent", followerState{index: 10})
		followers.set("installing", followerState{index: 20, installing: true})
		followers.set("current", followerState{index: 30})
		if got := followers.slowest(); got != 9 {
			t.Errorf("the log is needed after %d, want 9", got)
		}
		time.Sleep(followerMemory)
		if got := followers.slowest(); got != 19 {
			t.Errorf("after a silence the log is needed after %d, want 19", got)
		}
	})
}
