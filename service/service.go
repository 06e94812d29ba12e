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
	"kvd/watch"
)

// Defaults of Config.
const (
	DefaultHistory = 360_000
	DefaultQuota   = 8 << 30
	DefaultCluster = "local"

	defaultLease      = 6 * time.Second
	defaultTickDelay  = time.Second
	defaultOutageWait = time.Minute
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
	// LocalReads makes reads skip the read-index round, so that they may be stale.
	LocalReads bool
	// Lease is how long a checkin keeps a session. Its reply is held for half of that.
	Lease time.Duration
	// TickDelay is how long after the last change to a file the revision moves on by one.
	TickDelay time.Duration
	// OutageWait is how long a patient wait goes on once the node is cut off.
	OutageWait time.Duration
}

func (cfg Config) withDefaults() Config {
	cfg.History = cmp.Or(cfg.History, DefaultHistory)
	cfg.Lease = cmp.Or(cfg.Lease, defaultLease)
	cfg.TickDelay = cmp.Or(cfg.TickDelay, defaultTickDelay)
	cfg.OutageWait = cmp.Or(cfg.OutageWait, defaultOutageWait)
	node := &cfg.Node
	node.Quota = cmp.Or(node.Quota, DefaultQuota)
	node.ElectionTimeout = cmp.Or(node.ElectionTimeout, raftfsm.DefaultElectionTimeout)
	// A request outlasts an election, which can take three timeouts to begin.
	node.QuorumWait = cmp.Or(node.QuorumWait, max(limits.QuorumWait, 5*node.ElectionTimeout))
	node.ClusterName = cmp.Or(node.ClusterName, DefaultCluster)
	if node.Logger == nil {
		node.Logger = slog.New(slog.DiscardHandler)
	}
	if node.OnSync == nil {
		node.OnSync = func(string, time.Duration) {}
	}
	if node.OnSlow == nil {
		node.OnSlow = func(string, string) {}
	}
	if node.OnHeavyWork == nil {
		node.OnHeavyWork = func() func() { return func() {} }
	}
	if node.Fatal == nil {
		node.Fatal = func(err error) { panic(err) }
	}
	return cfg
}

// Service runs one node. Its own methods are for the process that owns the node.
// Clients' requests go through a Caller. It is safe for concurrent use.
type Service struct {
	cfg  Config
	node *raftfsm.Node
	hub  *watch.Hub

	tickets  tickets
	topics   topics
	hasher   hasher
	jobWaits jobWaits
	jobsDue  chan struct{} // see wakeJobs
	// largeCommits has an element for each large commit that this node has under way.
	largeCommits chan struct{}
	// backingUp admits one backup at a time, since each reads the whole store twice.
	backingUp sync.Mutex

	cutOff atomic.Bool // the node has had no leader for a while
	outage outage
	ready  chan struct{}

	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup
}

// Start runs a node. A new one first bootstraps or joins its cluster, which ctx
// can interrupt.
func Start(ctx context.Context, cfg Config) (*Service, error) {
	s := &Service{cfg: cfg.withDefaults(), ready: make(chan struct{})}
	s.jobsDue = make(chan struct{}, 1)
	s.largeCommits = make(chan struct{}, maxLargeCommits)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	// The node hands itself to the listener, before it applies anything.
	if _, err := raftfsm.Start(ctx, s.cfg.Node, (*listener)(s)); err != nil {
		s.cancel()
		return nil, err
	}
	s.HandleInquiry(hashTopic, s.answerHash)
	s.work.Go(s.announce)
	s.work.Go(s.runHousekeeping)
	s.work.Go(s.runJobs)
	return s, nil
}

// announce publishes this node's addresses, and then makes the node ready. As
// the first command since the node started, the announcement also frees whatever
// the node held before.
func (s *Service) announce() {
	for s.node.Do(s.ctx, machine.Announce(s.cfg.Info)) != nil {
		if !s.pauseBeforeRetry() {
			return
		}
	}
	for s.Slot() < 0 {
		if !s.pauseBeforeRetry() {
			return
		}
	}
	close(s.ready)
}

// pauseBeforeRetry reports false if the service is closing.
func (s *Service) pauseBeforeRetry() bool {
	select {
	case <-s.ctx.Done():
		return false
	case <-time.After(retryPause):
		return true
	}
}

// StoreIsCrowded reports whether writes are coming faster than the disk takes them.
func (s *Service) StoreIsCrowded() bool { return s.node.Store().IsCrowded() }

func (s *Service) leads() bool {
	term, _ := s.node.Leading(time.Now())
	return term != 0
}

// Ready is closed once the node has caught up and the discovery files name it.
func (s *Service) Ready() <-chan struct{} { return s.ready }

// CheckReady returns nil if the node is Ready, and can read and write now. It
// asks for the quorum even if reads are local.
func (s *Service) CheckReady(ctx context.Context) error {
	select {
	case <-s.ready:
		return s.node.Probe(ctx)
	default:
		return fmt.Errorf("%w: the node has not caught up with a leader yet", kverr.ErrUnavailable)
	}
}

// Slot returns a small number, from 0, that no other member has, or -1 before Ready.
func (s *Service) Slot() int {
	_, slots := s.node.Machine().Slots()
	return slices.IndexFunc(slots, func(m machine.Member) bool { return m.ID == s.node.ID() })
}

// Removed is closed when the node learns that it is no longer a member.
func (s *Service) Removed() <-chan struct{} { return s.node.Removed() }

// HandOver makes another voter the leader if this node leads. It is the first step
// of a planned stop, which then costs the cluster no election. It also sends the
// replies that only wait for a job, while their clients are still connected.
func (s *Service) HandOver(ctx context.Context) error {
	s.jobWaits.stop()
	return s.node.HandOver(ctx)
}

// Close stops the node, and fails every request that still waits.
func (s *Service) Close() error {
	s.hasher.close()
	s.awaitReleases()
	s.cancel()
	s.work.Wait()
	err := s.node.Close()
	s.hub.Close(errCutOff)
	s.tickets.abandonAll(errCutOff)
	s.jobWaits.stop()
	return err
}

// awaitReleases gives the cluster a moment to free the locks of the clients that
// have just been disconnected. Commands apply in order, so their releases are
// through once a no-op is. Failing that, the leader evicts the locks later.
func (s *Service) awaitReleases() {
	if !s.tickets.busy() || s.cutOff.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(s.ctx, time.Second)
	defer cancel()
	_ = s.node.Do(ctx, machine.Noop{})
}

// proposeUntilApplied proposes a command that is safe to repeat, again and again
// until it has been applied or the service closes. Then it calls done.
func (s *Service) proposeUntilApplied(command machine.Command, done func()) {
	s.node.Propose(command, func(r machine.Result) {
		if !maybeNotApplied(r.Err) || s.ctx.Err() != nil {
			done()
			return
		}
		time.AfterFunc(retryPause, func() { s.proposeUntilApplied(command, done) })
	})
}

// maybeNotApplied tells a failure of the cluster from a refusal by the state machine.
func maybeNotApplied(err error) bool {
	return errors.Is(err, kverr.ErrUnavailable) || errors.Is(err, kverr.ErrUnknown)
}
