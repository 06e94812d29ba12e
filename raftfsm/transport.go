package raftfsm

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
)

const (
	// appendBytes bounds the entries of one append. Raft limits only their number.
	appendBytes = 8 << 20
	// raftAppendEntries is the most entries that raft puts in one append.
	raftAppendEntries = 32
	// appendTime bounds a pause in an append, the wait for its answer included.
	appendTime = 10 * time.Second
	// redialInterval is the pause before a follower that did not answer is tried again.
	redialInterval = 2 * retryInterval
)

var errDiskFrozen = errors.New("this node's disk does not answer")

// transportLog is what the transport needs to know of the local log.
type transportLog interface {
	// awaitSync returns once the entries up to index are durable.
	awaitSync(index uint64) error
	// knowsTermOf reports whether an append can name index as its previous entry.
	knowsTermOf(index uint64) bool
	GetLog(index uint64, entry *raft.Log) error
}

// transport sends raft's requests over the peer network; the inbox receives
// them. Raft's own transport is not used, because it handles heartbeats off
// raft's main goroutine, which can fork the log, and its pipeline can block for good.
type transport struct {
	ctx        context.Context // ends when the node closes
	addr       string
	network    *peer.Network
	incoming   <-chan raft.RPC
	followers  *followerTable
	log        transportLog
	diskFrozen func() bool
	// controlTime bounds a heartbeat, or a request of an election.
	controlTime time.Duration
	// leadsMember reports whether this node leads in term and id is a member.
	leadsMember func(id raft.ServerID, term uint64) bool

	// lastIndex returns where raft's log ends.
	lastIndex func() uint64
	pulses    *pulseTable
	// warn logs a message that may be repeated many times a second.
	warn func(message string, args ...any)

	installSource
}

// Raft uses pre-vote only if the transport has this interface.
var _ raft.WithPreVote = (*transport)(nil)

func (t *transport) Consumer() <-chan raft.RPC { return t.incoming }

func (t *transport) LocalAddr() raft.ServerAddress { return raft.ServerAddress(t.addr) }

func (t *transport) EncodePeer(_ raft.ServerID, addr raft.ServerAddress) []byte {
	return []byte(addr)
}

func (t *transport) DecodePeer(buf []byte) raft.ServerAddress { return raft.ServerAddress(buf) }

// SetHeartbeatHandler ignores the handler, so that heartbeats reach raft like any other request.
func (t *transport) SetHeartbeatHandler(func(raft.RPC)) {}

func (t *transport) AppendEntriesPipeline(
	raft.ServerID, raft.ServerAddress,
) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

// RequestVote allows for the voter's sync.
func (t *transport) RequestVote(
	id raft.ServerID, addr raft.ServerAddress,
	req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse,
) error {
	return t.requestVote(targetOf(id, addr), t.controlTime+logStallLimit, kindVote, req, resp)
}

func (t *transport) RequestPreVote(
	id raft.ServerID, addr raft.ServerAddress,
	req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse,
) error {
	return t.requestVote(targetOf(id, addr), t.controlTime, kindPreVote, req, resp)
}

func (t *transport) requestVote(
	to peer.Target, timeout time.Duration, kind byte, req, resp any,
) error {
	if t.diskFrozen() {
		return errDiskFrozen
	}
	return call(t.network, to, timeout, kind, req, resp)
}

// TimeoutNow is for raft's own transfer of leadership, which kvd does not use; see transferTo.
func (t *transport) TimeoutNow(
	id raft.ServerID, addr raft.ServerAddress,
	req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse,
) error {
	return call(t.network, targetOf(id, addr), t.controlTime, kindTimeoutNow, req, resp)
}

// AppendEntries reports a follower's success only once this node's own copy of
// the entries is durable. storage.StoreLogs says why.
func (t *transport) AppendEntries(
	id raft.ServerID, addr raft.ServerAddress,
	req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) error {
	to := targetOf(id, addr)
	if isHeartbeat(req) {
		return t.sendHeartbeat(to, req, resp)
	}
	// Raft reads from the request, after the call, which entries the follower has.
	req.Entries = limitBytes(req.Entries)
	t.extend(id, req)
	err := t.retryWhileLeading(id, req.Term, func() error {
		return t.sendAppend(to, appendTime, req, resp)
	})
	if err != nil || !resp.Success {
		return err
	}
	last := lastIndexOf(req)
	t.followers.set(id, followerState{index: last})
	t.followers.noteHeld(id, min(last, req.LeaderCommitIndex))
	return t.log.awaitSync(last)
}

// limitBytes returns the leading entries that fit in appendBytes, and always the first.
func limitBytes(entries []*raft.Log) []*raft.Log {
	size := 0
	for i, e := range entries {
		size += len(e.Data)
		if size > appendBytes && i > 0 {
			return entries[:i]
		}
	}
	return entries
}

// extend adds the entries that follow a full append, up to appendBytes. A follower
// gets one append for each round trip and sync, so one that is slow or far away
// would otherwise never catch up. A higher limit in raft would not do, as raft
// reads that many entries whatever their size.
func (t *transport) extend(id raft.ServerID, req *raft.AppendEntriesRequest) {
	if len(req.Entries) < raftAppendEntries || !t.leadsMember(id, req.Term) {
		return
	}
	entries := slices.Clip(req.Entries)
	size := sizeOf(entries)
	last := t.lastIndex()
	for index := lastIndexOf(req) + 1; index <= last && size < appendBytes; index++ {
		entry := new(raft.Log)
		if err := t.log.GetLog(index, entry); err != nil {
			break
		}
		entries = append(entries, entry)
		size += len(entry.Data)
	}
	// A node that has been deposed meanwhile may have read its successor's entries.
	if t.leadsMember(id, req.Term) {
		req.Entries = limitBytes(entries)
	}
}

func (t *transport) sendAppend(
	to peer.Target, timeout time.Duration,
	req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse,
) error {
	if t.diskFrozen() {
		return errDiskFrozen
	}
	return t.network.Exchange(to, timeout, func(c *peer.Conn) error {
		held := t.followers.held(raft.ServerID(to.ID))
		if err := exchangeAppend(c, req, resp); err != nil {
			return err
		}
		if !resp.Success && resp.LastLog < held {
			return t.reportLostEntries(c, to.ID, held)
		}
		return nil
	})
}

// reportLostEntries tells the process at the other end of c, which then stops, that
// it runs on an older copy of its directory. It always fails, so that raft does not
// send the entries again. A follower of the first release does not understand, but
// without those entries it cannot take another run's results for its own.
func (t *transport) reportLostEntries(c *peer.Conn, id string, held uint64) error {
	t.warn("a member has lost log entries that it had acknowledged, and is sent no more: replace it",
		"member", datadir.NameOf(id))
	if err := c.SendJSON(kindSighting, sighting{Held: held}); err != nil {
		return err
	}
	return errors.New("the follower has lost log entries")
}

// retryWhileLeading repeats attempt until it succeeds, for as long as this node
// leads that member in term. If raft saw the failures, it would back off for up
// to ten seconds, however soon the follower is back.
func (t *transport) retryWhileLeading(id raft.ServerID, term uint64, attempt func() error) error {
	for {
		err := attempt()
		if err == nil {
			return nil
		}
		if closing := sleep(t.ctx, redialInterval); closing != nil {
			return err
		}
		if !t.leadsMember(id, term) {
			return err
		}
	}
}
