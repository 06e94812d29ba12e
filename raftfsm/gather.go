package raftfsm

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/peer"
)

// gatherTime bounds a Gather whose context has no deadline.
const gatherTime = 2 * time.Second

// A question is what Gather sends to each member, as JSON.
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

type topicHandler func(question []byte) ([]byte, error)

// gatherer asks all members a question, and answers theirs. It does not use the log.
type gatherer struct {
	self    string
	network *peer.Network
	servers func() []raft.Server

	handlers sync.Map // from a topic to its topicHandler
}

func (g *gatherer) register(topic string, handler topicHandler) { g.handlers.Store(topic, handler) }

// gather implements Node.Gather.
func (g *gatherer) gather(ctx context.Context, q question) []Answer {
	timeout := gatherTime
	if deadline, ok := ctx.Deadline(); ok {
		timeout = max(time.Until(deadline), time.Millisecond)
	}
	servers := g.servers()
	answers := make([]Answer, len(servers))
	var asking sync.WaitGroup
	for i, s := range servers {
		asking.Go(func() { answers[i] = g.ask(s, q, timeout) })
	}
	asking.Wait()
	return answers
}

func (g *gatherer) ask(s raft.Server, q question, timeout time.Duration) Answer {
	a := Answer{Node: nameOf(s)}
	if string(s.ID) == g.self {
		a.Body, a.Err = g.answer(q)
	} else {
		a.Err = call(g.network, targetOf(s.ID, s.Address), timeout, kindGather, q, &a.Body)
	}
	return a
}

func (g *gatherer) serve(c *peer.Conn, payload []byte) error {
	return serveJSON(c, payload, func(q *question) (any, error) { return g.answer(*q) })
}

func (g *gatherer) answer(q question) ([]byte, error) {
	handler, ok := g.handlers.Load(q.Topic)
	if !ok {
		return nil, errors.New("the node is not ready for this question")
	}
	return handler.(topicHandler)(q.Body)
}
