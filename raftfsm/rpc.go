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
	kindSighting              // says that the log has lost entries; the first release hangs up
)

var errNotMember = errors.New("a caller without a cluster may only say hello")

// A requestHandler answers the request whose first frame it is given.
type requestHandler func(c *peer.Conn, kind byte, payload []byte) error

// serveRequests answers the requests on one connection, one at a time, until one fails.
func serveRequests(c *peer.Conn, handle requestHandler) {
	for {
		kind, payload, err := c.Receive()
		if err != nil {
			return
		}
		if err := handle(c, kind, payload); err != nil {
			return
		}
		c.EndMessage()
	}
}

// An errorCode tells the caller how to treat a peer's error, whose text is for
// people. The values are part of the peer protocol. A code that this release
// does not know is treated as codeRefused.
type errorCode string

const (
	// codeUnavailable means that nothing was done, and that the caller may try again.
	codeUnavailable errorCode = "unavailable"
	// codeUnknown means that the request may have taken effect, or may yet.
	codeUnknown errorCode = "unknown"
	// codeRefused is for every other error.
	codeRefused errorCode = "refused"
)

// release1Unavailable begins the text of the errors that release 1 takes for
// codeUnavailable. That release neither sends nor reads a code.
const release1Unavailable = "unavailable"

// reply carries the answer to a request that is not on a hot path, as JSON.
type reply struct {
	Result json.RawMessage
	// Error is empty on success. For release 1 it must begin with
	// release1Unavailable if Code is codeUnavailable, as kverr's wrappers do.
	Error string
	// Code accompanies every Error, except in a reply from release 1.
	Code errorCode `json:",omitempty"`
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

func errorReply(err error) reply {
	code := codeRefused
	switch {
	case errors.Is(err, kverr.ErrUnknown):
		code = codeUnknown
	case errors.Is(err, kverr.ErrUnavailable):
		code = codeUnavailable
	}
	return reply{Error: err.Error(), Code: code}
}

// errorCode returns the code of the reply's error. It goes by the text only if there is none.
func (r *reply) errorCode() errorCode {
	switch {
	case r.Code != "":
		return r.Code
	case strings.HasPrefix(r.Error, release1Unavailable):
		return codeUnavailable
	case strings.HasPrefix(r.Error, kverr.ErrUnknown.Error()):
		return codeUnknown
	default:
		return codeRefused
	}
}

// decode returns the peer's refusal, or else fills in result unless that is nil.
func (r *reply) decode(result any) error {
	if r.Error != "" {
		return &refusal{code: r.errorCode(), text: r.Error}
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(r.Result, result)
}

// refusal is an error that a peer answered with, as opposed to a failure to reach it.
type refusal struct {
	code errorCode
	text string
}

func (r *refusal) Error() string { return r.text }

func (r *refusal) Is(target error) bool {
	return (target == kverr.ErrUnavailable && r.code == codeUnavailable) ||
		(target == kverr.ErrUnknown && r.code == codeUnknown)
}

func isRefusal(err error) bool {
	var r *refusal
	return errors.As(err, &r)
}

// call sends a request as JSON, and decodes the reply into result.
func call(
	network *peer.Network, to peer.Target, timeout time.Duration, kind byte, request, result any,
) error {
	var answer reply
	err := network.Exchange(to, timeout, func(c *peer.Conn) error {
		return exchangeJSON(c, kind, request, &answer)
	})
	if err != nil {
		return err
	}
	return answer.decode(result)
}

func exchangeJSON(c *peer.Conn, kind byte, request any, answer *reply) error {
	if err := c.SendJSON(kind, request); err != nil {
		return err
	}
	return c.ReceiveJSON(answer)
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

// targetsBut returns the targets of all servers but the one with the given id.
func targetsBut(servers []raft.Server, id string) []peer.Target {
	var targets []peer.Target
	for _, s := range servers {
		if string(s.ID) != id {
			targets = append(targets, targetOf(s.ID, s.Address))
		}
	}
	return targets
}

func targetOf(id raft.ServerID, addr raft.ServerAddress) peer.Target {
	return peer.Target{ID: string(id), Addr: string(addr)}
}
