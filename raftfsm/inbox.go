package raftfsm

import (
	"cmp"
	"io"
	"sync"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/peer"
)

// inbox hands other nodes' requests to raft's main goroutine.
type inbox struct {
	node *Node
	rpcs chan raft.RPC

	mu       sync.Mutex
	leader   raft.RPCHeader // of the newest append
	received commitPoint    // its term, and the last entry that came in that term
	known    commitPoint    // the newest that the leader has announced
	told     uint64         // the highest commit index handed to raft in that term
}

func (in *inbox) init(n *Node) { in.node, in.rpcs = n, make(chan raft.RPC, 16) }

// deliver waits for raft's answer.
func (in *inbox) deliver(command any, data io.Reader) (any, error) {
	answer := make(chan raft.RPCResponse, 1)
	if !in.enqueue(raft.RPC{Command: command, Reader: data, RespChan: answer}) {
		return nil, raft.ErrRaftShutdown
	}
	return in.await(answer)
}

func (in *inbox) enqueue(rpc raft.RPC) bool {
	select {
	case in.rpcs <- rpc:
		return true
	case <-in.node.ctx.Done():
		return false
	}
}

func (in *inbox) await(answer <-chan raft.RPCResponse) (any, error) {
	select {
	case r := <-answer:
		return r.Response, r.Error
	case <-in.node.ctx.Done():
		return nil, raft.ErrRaftShutdown
	}
}

// offer hands raft a request that may be dropped and needs no answer.
func (in *inbox) offer(command any) bool {
	return in.tryEnqueue(raft.RPC{Command: command, RespChan: make(chan raft.RPCResponse, 1)})
}

func (in *inbox) serveAppend(c *peer.Conn, payload []byte) error {
	n := in.node
	req, err := receiveAppend(c, payload)
	if err != nil {
		return err
	}
	if isHeartbeat(req) && req.Term == n.raft.CurrentTerm() && n.raft.State() == raft.Follower && !n.disk.frozen() {
		// It can change nothing, so the leader need not wait while raft syncs the log.
		if len(in.rpcs) == 0 {
			in.offer(req)
		}
		return sendAppendResponse(c, &raft.AppendEntriesResponse{Term: req.Term, Success: true})
	}
	if len(req.Entries) > 0 {
		n.awaitBacklog()
	}
	answer := make(chan raft.RPCResponse, 1)
	in.mu.Lock() // so that no commit overtakes the entries that it is for
	in.noteAppend(req)
	queued := in.tryEnqueue(raft.RPC{Command: req, RespChan: answer})
	in.mu.Unlock()
	if !queued && !in.enqueue(raft.RPC{Command: req, RespChan: answer}) {
		return raft.ErrRaftShutdown
	}
	resp, err := in.await(answer)
	// A former leader may hold these entries already, and still be syncing them.
	if err := cmp.Or(err, n.storage.log.AwaitSync(req.PrevLogEntry+uint64(len(req.Entries)))); err != nil {
		return err
	}
	return sendAppendResponse(c, resp.(*raft.AppendEntriesResponse))
}

func (in *inbox) tryEnqueue(rpc raft.RPC) bool {
	select {
	case in.rpcs <- rpc:
		return true
	default:
		return false
	}
}

// noteAppend adds what is known to be committed. It also keeps the commit index
// within the request, as raft would extend it over entries that nobody has matched.
func (in *inbox) noteAppend(req *raft.AppendEntriesRequest) {
	if isHeartbeat(req) || req.Term < in.received.term {
		return
	}
	last := req.PrevLogEntry + uint64(len(req.Entries))
	if req.Term == in.known.term {
		req.LeaderCommitIndex = max(req.LeaderCommitIndex, in.known.index)
	}
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, last)
	in.leader, in.received, in.told = req.RPCHeader, commitPoint{req.Term, last}, req.LeaderCommitIndex
}

// committed passes on the leader's word that an entry of its own term is
// committed, as an empty append behind that entry. Raft refuses it unless its
// log holds that very entry.
func (in *inbox) committed(point commitPoint) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if point.term < in.known.term || point.term == in.known.term && point.index <= in.known.index {
		return
	}
	in.known = point
	if point.term != in.received.term || point.index > in.received.index || point.index <= in.told {
		return // the append that brings the entry will carry it
	}
	if in.offer(&raft.AppendEntriesRequest{
		RPCHeader: in.leader, Term: point.term,
		PrevLogEntry: point.index, PrevLogTerm: point.term, LeaderCommitIndex: point.index,
	}) {
		in.told = point.index
	}
}
