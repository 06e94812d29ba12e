// Package service is what front-ends call: the operations on files, sessions
// and tables, on top of one node.
//
// A done callback is called exactly once, on the caller's goroutine or on one
// of the node's, and must not block. Writes apply in the order of their calls,
// and their arguments are not used after the call returns. Any of them can fail
// with ErrUnavailable or ErrUnknown.
package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/store"
	"kvd/watch"
)

// Defaults of Config.
const (
	DefaultHistory = 360_000
	DefaultQuota   = 8 << 30
	DefaultCluster = "local"
	defaultLease   = 6 * time.Second
)

// retryPause keeps a command that is refused on the spot from being tried in a tight loop.
const retryPause = 10 * time.Millisecond

var errCutOff = fmt.Errorf("%w: this node has no leader", kverr.ErrUnavailable)

// Config describes a service. Zero fields take their defaults.
type Config struct {
	Node raftfsm.Config
	// Info is published in the discovery files.
	Info machine.Info
	// History is how many revisions stay readable while this node leads.
	History int64
	// LocalReads makes Linearize return at once, so that reads may be stale.
	LocalReads bool
	// Lease is how long a checkin keeps a session. Its reply is held for half of that.
	Lease time.Duration
}

// Service is safe for concurrent use.
type Service struct {
	cfg  Config
	node *raftfsm.Node
	hub  *watch.Hub

	tickets tickets
	topics  topics
	cutOff  atomic.Bool
	ready   chan struct{}

	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup
}

// Start runs a node. A new one first founds or finds its cluster, which ctx can interrupt.
func Start(ctx context.Context, cfg Config) (*Service, error) {
	cfg.History, cfg.Lease = cmp.Or(cfg.History, DefaultHistory), cmp.Or(cfg.Lease, defaultLease)
	node := &cfg.Node
	node.Quota, node.QuorumWait = cmp.Or(node.Quota, DefaultQuota), cmp.Or(node.QuorumWait, limits.QuorumWait)
	node.ClusterName, node.Logger = cmp.Or(node.ClusterName, DefaultCluster), cmp.Or(node.Logger, slog.New(slog.DiscardHandler))
	if node.OnSync == nil {
		node.OnSync = func(string, time.Duration) {}
	}
	if node.Fatal == nil {
		node.Fatal = func(err error) { panic(err) }
	}
	s := &Service{cfg: cfg, ready: make(chan struct{})}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	if _, err := raftfsm.Start(ctx, cfg.Node, (*listener)(s)); err != nil {
		s.cancel()
		return nil, err
	}
	s.work.Go(s.announce)
	s.work.Go(s.keepHouse)
	return s, nil
}

// announce publishes this node's addresses. As its first command, that also
// frees whatever the node held before it restarted.
func (s *Service) announce() {
	for announced := false; ; {
		announced = announced || s.node.Do(s.ctx, machine.Announce(s.cfg.Info)) == nil
		if announced && s.Slot() >= 0 {
			close(s.ready)
			return
		}
		select {
		case <-s.ctx.Done():
			return
		case <-time.After(retryPause):
		}
	}
}

// Ready is closed once the node has caught up and the discovery files name it.
func (s *Service) Ready() <-chan struct{} { return s.ready }

// Node returns the node, for status, membership, backups and Gather.
func (s *Service) Node() *raftfsm.Node { return s.node }

// Slot returns a small number, from 0, that no other member has, or -1 before Ready.
func (s *Service) Slot() int {
	_, slots := s.node.Machine().Slots()
	return slices.IndexFunc(slots, func(m machine.Member) bool { return m.ID == s.node.ID() })
}

// Gather asks every member, this one included, a question. It needs no quorum.
func (s *Service) Gather(ctx context.Context, topic string, question []byte) []raftfsm.Answer {
	return s.node.Gather(ctx, topic, question)
}

// Answer sets how this node answers a topic of Gather.
func (s *Service) Answer(topic string, answer func(question []byte) ([]byte, error)) {
	s.node.AnswerTo(topic, answer)
}

// Watchers returns the number of open watchers on this node.
func (s *Service) Watchers() int { return s.hub.Count() }

// Close stops the node, after a moment for the locks that clients have just left to be freed.
func (s *Service) Close() error {
	if s.tickets.busy() && !s.cutOff.Load() {
		ctx, cancel := context.WithTimeout(s.ctx, time.Second)
		_ = s.node.Do(ctx, machine.Noop{}) // failing that, the leader evicts them
		cancel()
	}
	s.cancel()
	s.work.Wait()
	err := s.node.Close()
	s.hub.Fail(errCutOff)
	s.abandonTickets(errCutOff)
	return err
}

// insist proposes a command that is safe to repeat until it has been applied.
func (s *Service) insist(command machine.Command, then func()) {
	s.node.Propose(command, func(r machine.Result) {
		if inDoubt(r.Err) && s.ctx.Err() == nil {
			time.AfterFunc(retryPause, func() { s.insist(command, then) })
		} else {
			then()
		}
	})
}

func inDoubt(err error) bool {
	return errors.Is(err, kverr.ErrUnavailable) || errors.Is(err, kverr.ErrUnknown)
}

// listener is the service as the node's raftfsm.Listener.
type listener Service

func (l *listener) Opened(n *raftfsm.Node) {
	l.node, l.hub = n, watch.NewHub(n.Store())
	l.tickets.init(n.Boot())
}

func (l *listener) Applied(fx *machine.Effects) {
	l.hub.Publish(fx.Events, fx.Rev)
	for _, notice := range fx.Notices {
		l.topics.deliver(notice)
	}
	for _, outcome := range fx.Outcomes {
		if outcome.Origin == l.node.ID() {
			l.tickets.settle(outcome.ID, outcome.Rev, outcome.Err)
		}
	}
}

func (l *listener) Restored(rev store.Revision) {
	l.hub.Jump(rev)
	l.topics.reportGap()
	(*Service)(l).abandonTickets(fmt.Errorf("%w: this node fell too far behind to tell", kverr.ErrUnknown))
}

func (l *listener) CutOff(cutOff bool) {
	if l.cutOff.Store(cutOff); !cutOff {
		l.hub.Fail(nil)
		return
	}
	l.hub.Fail(errCutOff)
	l.topics.reportGap()
	(*Service)(l).abandonTickets(fmt.Errorf("%w: this node lost its leader during the wait", kverr.ErrUnknown))
}
