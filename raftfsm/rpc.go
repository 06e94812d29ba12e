package raftfsm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
)

// The kinds of frame between nodes. The numbers are part of the peer protocol.
const (
	kindHello = iota + 1
	kindAppend
	kindEntry
	kindVote
	kindPreVote
	kindTimeoutNow
	kindInstall
	kindChunk
	kindFollow
	kindPropose
	kindCommitted
	kindReadIndex
	kindTerm
	kindChange
	kindGather
	kindReply
)

// servePeer answers the requests on one connection, one at a time.
func (n *Node) servePeer(c *peer.Conn) {
	for {
		kind, payload, err := c.Receive()
		switch {
		case err != nil:
		case kind == kindHello:
			err = c.SendJSON(kindReply, n.introduce())
		case c.From == "":
			return
		default:
			err = n.serveMember(c, kind, payload)
		}
		if err != nil {
			return
		}
	}
}

func (n *Node) serveMember(c *peer.Conn, kind byte, payload []byte) error {
	in := &n.transport.inbox
	switch kind {
	case kindAppend:
		return in.serveAppend(c, payload)
	case kindVote:
		return serveJSON(c, payload, func(req *raft.RequestVoteRequest) (any, error) { return in.deliver(req, nil) })
	case kindPreVote:
		return serveJSON(c, payload, func(req *raft.RequestPreVoteRequest) (any, error) { return in.deliver(req, nil) })
	case kindTimeoutNow:
		return serveJSON(c, payload, func(req *raft.TimeoutNowRequest) (any, error) { return in.deliver(req, nil) })
	case kindInstall:
		return serveJSON(c, payload, func(req *raft.InstallSnapshotRequest) (any, error) { return in.deliver(req, &chunkReader{conn: c}) })
	case kindFollow:
		return n.serveFollower(c)
	case kindReadIndex:
		return c.Send(kindReadIndex, n.leaderReadIndex(c.From).append(nil))
	case kindTerm:
		return n.serveTerm(c)
	case kindChange:
		return serveJSON(c, payload, func(req *change) (any, error) { return nil, n.makeChange(n.ctx, *req) })
	case kindGather:
		return serveJSON(c, payload, func(q *question) (any, error) { return n.answer(*q) })
	}
	return fmt.Errorf("unknown kind of frame %d", kind)
}

// reply carries the answer to a request that is not on a hot path.
type reply struct {
	Result json.RawMessage
	Error  string
}

// refusal is an error that a peer answered with, as opposed to a failure to reach it.
type refusal string

func (r refusal) Error() string { return string(r) }

func (r refusal) Is(target error) bool {
	return target == kverr.ErrUnavailable && strings.HasPrefix(string(r), target.Error())
}

func serveJSON[Request any](c *peer.Conn, payload []byte, handle func(*Request) (any, error)) error {
	var req Request
	if err := json.Unmarshal(payload, &req); err != nil {
		return err
	}
	var answer reply
	result, err := handle(&req)
	if err == nil {
		answer.Result, err = json.Marshal(result)
	}
	if err != nil {
		answer.Error = err.Error()
	}
	return c.SendJSON(kindReply, answer)
}

func (r *reply) into(result any) error {
	if r.Error != "" {
		return refusal(r.Error)
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(r.Result, result)
}

func (n *Node) call(to peer.Target, timeout time.Duration, kind byte, request, result any) error {
	var answer reply
	err := n.network.Exchange(to, timeout, func(c *peer.Conn) error {
		if err := c.SendJSON(kind, request); err != nil {
			return err
		}
		return c.ReceiveJSON(&answer)
	})
	if err != nil {
		return err
	}
	return answer.into(result)
}

func targetOf(id raft.ServerID, addr raft.ServerAddress) peer.Target {
	return peer.Target{ID: string(id), Addr: string(addr)}
}

type question struct {
	Topic string
	Body  []byte
}

// Answer is what one member said to Gather, or why it said nothing.
type Answer struct {
	Node string
	Body []byte
	Err  error
}

// AnswerTo sets how this node answers a topic of Gather.
func (n *Node) AnswerTo(topic string, answer func(question []byte) ([]byte, error)) {
	n.answers.Store(topic, answer)
}

func (n *Node) answer(q question) ([]byte, error) {
	answer, ok := n.answers.Load(q.Topic)
	if !ok {
		return nil, errors.New("the node is not ready for this question")
	}
	return answer.(func([]byte) ([]byte, error))(q.Body)
}

// Gather asks every member, this one included. It needs no quorum, and waits
// until ctx's deadline, or for two seconds if there is none.
func (n *Node) Gather(ctx context.Context, topic string, body []byte) []Answer {
	timeout := 2 * time.Second
	if deadline, ok := ctx.Deadline(); ok {
		timeout = max(time.Until(deadline), time.Millisecond)
	}
	q, servers := question{topic, body}, n.servers()
	answers := make([]Answer, len(servers))
	var asking sync.WaitGroup
	for i, s := range servers {
		asking.Go(func() {
			a := &answers[i]
			if a.Node = datadir.NameOf(string(s.ID)); string(s.ID) == n.id {
				a.Body, a.Err = n.answer(q)
			} else {
				a.Err = n.call(targetOf(s.ID, s.Address), timeout, kindGather, q, &a.Body)
			}
		})
	}
	asking.Wait()
	return answers
}
