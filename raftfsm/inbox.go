package raftfsm

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/peer"
)

// inboxSize is how many requests may wait for raft. Further ones block their
// connections, except for routine heartbeats and commit notices, which are dropped.
const inboxSize = 16

// raftRole is what the inbox needs to know of raft.
type raftRole interface {
	CurrentTerm() uint64
	State() raft.RaftState
}

// inboxConfig is what the inbox needs from the rest of the node.
type inboxConfig struct {
	raft       raftRole
	diskFrozen func() bool
	progress   *progressClock
	// witness is shown each append but heartbeats, before raft is.
	witness func(*peer.Conn, *raft.AppendEntriesRequest)
	// awaitBacklog returns once the state machine can take more entries.
	awaitBacklog func()
	// awaitSync returns once the term, and the local log up to index, are durable.
	awaitSync func(index uint64) error
}

// inbox hands other nodes' requests, and the leader's commit notices, to raft's
// main goroutine.
type inbox struct {
	inboxConfig
	ctx  context.Context // ends when the node closes
	rpcs chan raft.RPC

	mu          sync.Mutex
	leader      raft.RPCHeader // the header of the newest append
	received    logPosition    // the term of that append, and the index at which it ends
	announced   logPosition    // the newest commit notice
	givenCommit uint64         // the commit index that raft was given with or after that append
}

func newInbox(ctx context.Context, cfg inboxConfig) *inbox {
	return &inbox{inboxConfig: cfg, ctx: ctx, rpcs: make(chan raft.RPC, inboxSize)}
}

// serve answers one request that another node's transport sent.
func (in *inbox) serve(c *peer.Conn, kind byte, payload []byte) error {
	switch kind {
	case kindAppend:
		return in.serveAppend(c, payload)
	case kindVote:
		return serveRaftCall[raft.RequestVoteRequest](in, c, payload, nil)
	case kindPreVote:
		return serveRaftCall[raft.RequestPreVoteRequest](in, c, payload, nil)
	case kindTimeoutNow:
		return serveRaftCall[raft.TimeoutNowRequest](in, c, payload, nil)
	case kindInstall:
		c.OnArriving = in.progress.note
		return serveRaftCall[raft.InstallSnapshotRequest](in, c, payload, &chunkReader{conn: c})
	default:
		return fmt.Errorf("unknown kind of frame %d", kind)
	}
}

func serveRaftCall[Request any](in *inbox, c *peer.Conn, payload []byte, data io.Reader) error {
	return serveJSON(c, payload, func(req *Request) (any, error) { return in.deliver(req, data) })
}

// campaign makes the local raft start an election at once.
func (in *inbox) campaign() {
	// If this fails, the election timeout has the same effect a little later.
	_, _ = in.deliver(timeoutNowRequest(), nil)
}

// deliver hands raft a request, and waits for the response.
func (in *inbox) deliver(request any, data io.Reader) (any, error) {
	answer := make(chan raft.RPCResponse, 1)
	if err := in.enqueue(raft.RPC{Command: request, Reader: data, RespChan: answer}); err != nil {
		return nil, err
	}
	return in.await(answer)
}

// offer hands raft a request whose response nobody needs, unless the queue is full.
func (in *inbox) offer(request any) (queued bool) {
	return in.tryEnqueue(raft.RPC{Command: request, RespChan: make(chan raft.RPCResponse, 1)})
}

func (in *inbox) enqueue(rpc raft.RPC) error {
	select {
	case in.rpcs <- rpc:
		return nil
	case <-in.ctx.Done():
		return raft.ErrRaftShutdown
	}
}

func (in *inbox) tryEnqueue(rpc raft.RPC) (queued bool) {
	select {
	case in.rpcs <- rpc:
		return true
	default:
		return false
	}
}

func (in *inbox) await(answer <-chan raft.RPCResponse) (any, error) {
	select {
	case r := <-answer:
		return r.Response, r.Error
	case <-in.ctx.Done():
		return nil, raft.ErrRaftShutdown
	}
}

func (in *inbox) serveAppend(c *peer.Conn, payload []byte) error {
	req, err := receiveAppend(c, payload, in.noteArriving)
	if err != nil {
		return err
	}
	if in.isRoutineHeartbeat(req) {
		in.resetElectionTimer(req)
		return sendAppendResponse(c, &raft.AppendEntriesResponse{Term: req.Term, Success: true})
	}
	if !isHeartbeat(req) {
		in.witness(c, req)
	}
	if len(req.Entries) > 0 {
		in.awaitBacklog()
	}
	resp, err := in.deliverAppend(req)
	if err != nil {
		return err
	}
	// A former leader may hold these entries already, and still be syncing them.
	if !isHeartbeat(req) {
		if err := in.awaitSync(lastIndexOf(req)); err != nil {
			return err
		}
	}
	return sendAppendResponse(c, resp.(*raft.AppendEntriesResponse))
}

// resetElectionTimer gives raft a heartbeat, unless another request is waiting and will do that.
func (in *inbox) resetElectionTimer(heartbeat *raft.AppendEntriesRequest) {
	if len(in.rpcs) == 0 {
		in.offer(heartbeat)
	}
}

// noteArriving is told that a long append is still on its way. That shows the
// leader to be alive as well as a heartbeat, which may be stuck behind it.
func (in *inbox) noteArriving(heartbeat *raft.AppendEntriesRequest) {
	in.progress.note()
	in.resetElectionTimer(heartbeat)
}

// isRoutineHeartbeat reports whether req can change neither raft's term nor its
// role. The inbox answers such a heartbeat itself, so that the leader does not
// lose its lease while raft's main goroutine is syncing the log.
func (in *inbox) isRoutineHeartbeat(req *raft.AppendEntriesRequest) bool {
	return isHeartbeat(req) &&
		req.Term == in.raft.CurrentTerm() &&
		in.raft.State() == raft.Follower &&
		!in.diskFrozen()
}

// deliverAppend records and queues the append under one lock, so that a commit
// notice does not overtake the entries that it is for. If the queue is full one
// may, and raft then refuses it.
func (in *inbox) deliverAppend(req *raft.AppendEntriesRequest) (any, error) {
	answer := make(chan raft.RPCResponse, 1)
	rpc := raft.RPC{Command: req, RespChan: answer}
	in.mu.Lock()
	in.noteAppendLocked(req)
	queued := in.tryEnqueue(rpc)
	in.mu.Unlock()
	if !queued {
		if err := in.enqueue(rpc); err != nil {
			return nil, err
		}
	}
	return in.await(answer)
}

// noteAppendLocked records an append, and corrects its commit index in two ways.
// It raises the index to a notice of the same term that came before the entries.
// It also caps the index at the end of the append. Raft caps it only at the end
// of the local log, and so would commit entries beyond the append that were never
// matched against the leader's.
func (in *inbox) noteAppendLocked(req *raft.AppendEntriesRequest) {
	if isHeartbeat(req) || req.Term < in.received.term {
		return
	}
	last := lastIndexOf(req)
	if req.Term == in.announced.term {
		req.LeaderCommitIndex = max(req.LeaderCommitIndex, in.announced.index)
	}
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, last)
	in.leader = req.RPCHeader
	in.received = logPosition{term: req.Term, index: last}
	in.givenCommit = req.LeaderCommitIndex
}

// noteCommit passes a commit notice (see commitFeed) on to raft.
//
// Raft has no call for that, so the notice becomes an empty append in the name
// of the leader, whose previous entry and commit index are both the committed
// entry. This is safe even if the notice is stale or the local log is wrong.
// Raft accepts the append only if its log holds an entry of that index and term,
// and then its log equals the leader's up to there. It commits nothing beyond.
//
// The header is borrowed from a real append, so the notice must be of that
// append's term. A notice for an entry that has not arrived is kept, and
// noteAppendLocked adds it to the append that brings the entry.
func (in *inbox) noteCommit(commit logPosition) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if !commit.after(in.announced) {
		return
	}
	in.announced = commit
	hasEntry := commit.term == in.received.term && commit.index <= in.received.index
	if !hasEntry || commit.index <= in.givenCommit {
		return
	}
	queued := in.offer(&raft.AppendEntriesRequest{
		RPCHeader:         in.leader,
		Term:              commit.term,
		PrevLogEntry:      commit.index,
		PrevLogTerm:       commit.term,
		LeaderCommitIndex: commit.index,
	})
	if queued {
		in.givenCommit = commit.index
	}
}
