package raftfsm

import (
	"errors"
	"io"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/raftfsm/peer"
)

const (
	// appendBytes cuts an append short. Raft limits only its number of entries.
	appendBytes = 8 << 20
	appendTime  = 10 * time.Second
	voteTime    = time.Second
)

// followerMemory is how long after its last answer log is kept for a follower.
var followerMemory = time.Duration(failpoint.Tune("follower-memory-ms", 5000)) * time.Millisecond

var errDiskFrozen = errors.New("this node's disk does not answer")

// transport carries raft's requests over the peer network. Raft's own would
// handle heartbeats off its main goroutine, which can fork the log, and its
// pipeline can block for good.
type transport struct {
	node          *Node
	inbox         inbox
	installFailed atomic.Bool

	mu        sync.Mutex
	followers map[raft.ServerID]followerState
}

type followerState struct {
	index      uint64 // it needs the entries after this one, and this one's term
	answered   time.Time
	installing bool
}

func newTransport(n *Node) *transport {
	t := &transport{node: n, followers: map[raft.ServerID]followerState{}}
	t.inbox.init(n)
	return t
}

func (t *transport) Consumer() <-chan raft.RPC                { return t.inbox.rpcs }
func (t *transport) LocalAddr() raft.ServerAddress            { return raft.ServerAddress(t.node.cfg.Addr) }
func (t *transport) DecodePeer(buf []byte) raft.ServerAddress { return raft.ServerAddress(buf) }
func (t *transport) SetHeartbeatHandler(func(raft.RPC))       {}

func (t *transport) EncodePeer(_ raft.ServerID, addr raft.ServerAddress) []byte { return []byte(addr) }

func (t *transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (t *transport) RequestVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return t.canvass(targetOf(id, addr), kindVote, req, resp)
}

func (t *transport) RequestPreVote(id raft.ServerID, addr raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	return t.canvass(targetOf(id, addr), kindPreVote, req, resp)
}

func (t *transport) TimeoutNow(id raft.ServerID, addr raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	return t.node.call(targetOf(id, addr), voteTime, kindTimeoutNow, req, resp)
}

func (t *transport) canvass(to peer.Target, kind byte, req, resp any) error {
	if t.node.disk.frozen() {
		return errDiskFrozen
	}
	return t.node.call(to, voteTime, kind, req, resp)
}

// campaign starts an election at once, for a voter that has nobody to wait for.
func (t *transport) campaign() {
	_, _ = t.inbox.deliver(&raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}}, nil)
}

func (t *transport) AppendEntries(id raft.ServerID, addr raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	to := targetOf(id, addr)
	send := func(timeout time.Duration) error {
		if t.node.disk.frozen() {
			return errDiskFrozen
		}
		return t.node.network.Exchange(to, timeout, func(c *peer.Conn) error { return exchangeAppend(c, req, resp) })
	}
	if isHeartbeat(req) {
		err := send(voteTime)
		if errors.Is(err, os.ErrDeadlineExceeded) && !t.follower(id).installing {
			t.node.network.Drop(to.ID) // or an append would wait out its own, longer time
		}
		return err
	}
	size := 0
	for i, e := range req.Entries {
		if size += len(e.Data); size > appendBytes && i > 0 {
			req.Entries = req.Entries[:i] // raft goes by what the request holds afterwards
			break
		}
	}
	err := t.persist(id, req.Term, func() error { return send(appendTime) })
	if err != nil || !resp.Success {
		return err
	}
	last := req.PrevLogEntry + uint64(len(req.Entries))
	t.note(id, followerState{index: last})
	return t.node.storage.log.AwaitSync(last) // see StoreLogs
}

// persist retries for as long as this node leads that member. After a few
// failures raft would back off for up to ten seconds, however soon it is back.
func (t *transport) persist(id raft.ServerID, term uint64, attempt func() error) error {
	n := t.node
	for {
		err := attempt()
		if err == nil || !n.pause(2*retryInterval) || !n.awaitStart() {
			return err
		}
		if _, member := findServer(n.servers(), string(id)); !member || n.raft.CurrentTerm() != term || n.raft.State() != raft.Leader {
			return err
		}
	}
}

// InstallSnapshot exports the store only once the follower is known to be there.
func (t *transport) InstallSnapshot(id raft.ServerID, addr raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader) (err error) {
	n := t.node
	var c *peer.Conn
	if err := t.persist(id, req.Term, func() (err error) { c, err = n.network.Dial(targetOf(id, addr)); return err }); err != nil {
		return err
	}
	defer n.network.Hangup(c)
	t.note(id, followerState{index: req.LastLogIndex, installing: true})
	defer t.note(id, followerState{index: req.LastLogIndex})
	if n.storage.GetLog(req.LastLogIndex, new(raft.Log)) != nil && req.LastLogIndex != n.storage.snapshotIndex() {
		return errors.New("the log was trimmed past the snapshot while the follower was away") // raft picks the newest
	}
	file, size, err := n.export()
	if err != nil {
		return err
	}
	defer file.Close()
	req.Size = size
	err = sendSnapshot(c, req, resp, file)
	if refused := refusal(""); errors.As(err, &refused) {
		t.installFailed.Store(true)
		n.pause(hiccup) // time for a newer snapshot
	}
	return err
}

func (t *transport) note(id raft.ServerID, state followerState) {
	state.answered = time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.followers[id] = state
}

func (t *transport) follower(id raft.ServerID) followerState {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.followers[id]
}

// slowestFollower returns the index after which some live follower needs the
// log. Trimming past it while one installs a snapshot would make it need another.
func (t *transport) slowestFollower() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	slowest := uint64(math.MaxUint64)
	for id, f := range t.followers {
		if f.installing || time.Since(f.answered) < followerMemory {
			slowest = min(slowest, max(f.index, 1)-1)
		} else {
			delete(t.followers, id)
		}
	}
	return slowest
}
