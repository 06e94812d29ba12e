package raftfsm

import (
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/peer"
)

// The kinds of frame between nodes. The numbers are part of the peer protocol.
const (
	kindHello      = iota + 1 // asks for an introduction
	kindAppend                // raft's AppendEntries, and its response
	kindEntry                 // one entry of the append before it
	kindVote                  // raft's RequestVote
	kindPreVote               // raft's RequestPreVote
	kindTimeoutNow            // raft's TimeoutNow
	kindInstall               // raft's InstallSnapshot
	kindChunk                 // a piece of the snapshot before it
	kindFollow                // makes the connection a follower's link to its leader
	kindPropose               // an entry for the log, on such a link
	kindCommitted             // a commit notice, on such a link
	kindReadIndex             // asks the leader for a read index, and its answer
	kindTerm                  // asks a voter for its term, and its answer
	kindChange                // a change of membership or leader
	kindGather                // a question of Gather
	kindReply                 // the answer to a hello, or to a request in JSON
)

var errNotMember = errors.New("a caller without a cluster may only say hello")

// reply carries the answer to a request that is not on a hot path, as JSON.
type reply struct {
	Result json.RawMessage
	Error  string // empty on success
}

// newReply encodes what a handler returned.
func newReply(result any, err error) reply {
	if err != nil {
		return errorReply(err)
	}
	encoded, err := json.Marshal(result)
	if err != nil {
		return errorReply(err)
	}
	return reply{Result: encoded}
}

func errorReply(err error) reply { return reply{Error: err.Error()} }

// decode returns the peer's refusal, or else fills in result unless that is nil.
func (r *reply) decode(result any) error {
	if r.Error != "" {
		return refusal(r.Error)
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(r.Result, result)
}

// refusal is an error that a peer answered with, as opposed to a failure to reach it.
type refusal string

func (r refusal) Error() string { return string(r) }

func (r refusal) Is(target error) bool {
	return target == kverr.ErrUnavailable && strings.HasPrefix(string(r), target.Error())
}

func isRefusal(err error) bool {
	var r refusal
	return errors.As(err, &r)
}

// call sends a request as JSON, and decodes the reply into result.
func call(
	network *peer.Network, to peer.Target, timeout time.Duration, kind byte, request, result any,
) error {
	var answer reply
	err := network.Exchange(to, timeout, func(c *peer.Conn) error {
		if err := c.SendJSON(kind, request); err != nil {
			return err
		}
		return c.ReceiveJSON(&answer)
	})
	if err != nil {
		return err
	}
	return answer.decode(result)
}

// serveJSON answers a call. The handler's error goes to the caller as a refusal.
// An error from serveJSON itself means that the connection cannot be used further.
func serveJSON[Request any](
	c *peer.Conn, payload []byte, handle func(*Request) (any, error),
) error {
	var req Request
	if err := json.Unmarshal(payload, &req); err != nil {
		return err
	}
	result, err := handle(&req)
	return c.SendJSON(kindReply, newReply(result, err))
}

func targetOf(id raft.ServerID, addr raft.ServerAddress) peer.Target {
	return peer.Target{ID: string(id), Addr: string(addr)}
}
