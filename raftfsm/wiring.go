package raftfsm

import (
	"context"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
)

// open brings the node to where raft runs and other members are let in. If it
// fails, Close releases what it had opened.
func (n *Node) open(ctx context.Context, listener Listener) error {
	var err error
	n.dir, err = datadir.Open(n.cfg.Dir)
	if err != nil {
		return err
	}
	n.identity, err = claimIdentity(n.dir, n.cfg.Name)
	if err != nil {
		return err
	}
	n.raft = newLocalRaft(n.ID(), n.ctx.Done())

	n.bootstrap = &bootstrapper{
		cfg:      &n.cfg,
		dir:      n.dir,
		identity: n.identity,
		servers:  n.raft.servers,
		fatal:    n.fatal,
		misdials: make(chan peer.Misdial, 1),
	}
	n.network, err = peer.Start(peer.Config{
		Listener:   n.cfg.Listener,
		ID:         n.ID(),
		Addr:       n.cfg.Addr,
		Key:        n.cfg.Key,
		DialTime:   n.cfg.callTime(),
		Serve:      func(c *peer.Conn) { serveRequests(c, n.serveRequest) },
		Taking:     n.notePulse,
		Misdialled: n.bootstrap.noteMisdial,
	})
	if err != nil {
		return err
	}
	n.bootstrap.network = n.network
	if err := n.bootstrap.settleCluster(ctx); err != nil {
		return err
	}
	if err := n.openFiles(); err != nil {
		return err
	}

	n.connectParts(listener)
	listener.Opened(n)
	config := raftConfig(n.ID(), &n.cfg)
	n.raft.Raft, err = raft.NewRaft(config, n.fsm, n.storage, n.storage, n.storage, n.transport)
	if err != nil {
		return fmt.Errorf("starting raft: %w", err)
	}
	if err := n.checkWithOthers(ctx); err != nil {
		return err
	}
	n.raft.markStarted()
	n.network.SetCluster(n.identity.load().Cluster)
	return failpoint.Hit("start/raft-started")
}

// longestSurvey bounds the delay of a start by nodes that are silent.
const longestSurvey = 5 * time.Second

// checkWithOthers refuses to let raft vote if the flags or the other nodes show that
// the directory is the wrong one. Nodes that do not answer in time are taken to agree.
func (n *Node) checkWithOthers(ctx context.Context) error {
	if err := n.bootstrap.checkFlags(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, min(n.cfg.callTime(), longestSurvey))
	defer cancel()
	targets := knownTargets(&n.cfg, n.raft.servers())
	intros := helloAll(ctx, n.network, targets, n.ID())
	for i, intro := range intros {
		if err := n.bootstrap.checkSeed(targets[i].Addr, intro); err != nil {
			return err
		}
	}
	return n.guard.checkIntroductions(intros)
}

// connectParts makes the parts that run on top of raft or are called by it. It
// starts nothing. The raft instance does not exist yet, so the parts are given
// n.raft or methods of localRaft itself, never a method value of *raft.Raft.
func (n *Node) connectParts(listener Listener) {
	backlog := &backlog{ctx: n.ctx, raft: n.raft, log: n.storage.log, applied: &n.applied}
	n.witness = &witness{
		ctx:       n.ctx,
		raft:      n.raft,
		storage:   n.storage,
		applied:   &n.applied,
		followers: &n.followers,
		askLeader: func(leader raft.Server, q question) Answer {
			return n.gatherer.ask(leader, q, n.cfg.callTime())
		},
		fatal: n.fatal,
	}
	n.inbox = newInbox(n.ctx, inboxConfig{
		witness:      n.witness.see,
		raft:         n.raft,
		diskFrozen:   n.disk.frozen,
		awaitBacklog: backlog.await,
		progress:     &n.progress,
		awaitSync:    n.storage.awaitTermAndSync,
	})
	n.transport = &transport{
		ctx:         n.ctx,
		addr:        n.cfg.Addr,
		network:     n.network,
		incoming:    n.inbox.rpcs,
		followers:   &n.followers,
		log:         n.storage,
		diskFrozen:  n.disk.frozen,
		controlTime: n.cfg.callTime(),
		leadsMember: n.raft.leadsMember,
		lastIndex:   n.raft.lastIndex,
		pulses:      &n.pulses,
		warn:        newLogSink(n.cfg.Logger).warn,
	}
	n.connectVersion()
	n.connectLeadership(listener)
	n.connectWrites(backlog)
	n.connectReads()
	n.guard = &runGuard{
		identity:  n.identity,
		machine:   n.machine,
		lastIndex: n.raft.lastIndex,
		catchUp:   n.reads.addAndWait,
		fatal:     n.fatal,
	}
	n.connectCluster()
	n.fsm = &fsm{
		machine:  n.machine,
		dir:      n.dir,
		applied:  &n.applied,
		version:  n.version,
		guard:    n.guard,
		listener: listener,
		feed:     &n.feed,
		proposer: n.proposer,
		reads:    n.reads,
		storage:  n.storage,
		slow:     n.slow,
		ctx:      n.ctx,
		logger:   n.cfg.Logger,
		fatal:    n.fatal,
	}
	n.connectFiles()
}

func (n *Node) connectVersion() {
	n.version = &clusterVersion{
		self:     n.ID(),
		identity: n.identity,
		network:  n.network,
		servers:  n.raft.servers,
		raise: func(ctx context.Context, members []raft.Server) error {
			return n.membership.raiseVersion(ctx, members)
		},
		logger: n.cfg.Logger,
		fatal:  n.fatal,
	}
	// The identity is ahead of a store whose last checkpoint came before the rise.
	n.version.note(max(n.machine.Version(), n.identity.load().Version))
}

func (n *Node) connectLeadership(listener Listener) {
	n.leadership = newLeadership(leadershipConfig{
		cfg:      &n.cfg,
		raft:     n.raft,
		applied:  &n.applied,
		version:  n.version.get,
		campaign: n.inbox.campaign,
		onChange: func() { n.proposer.closeLink() },
		onTick: func(now time.Time) {
			n.proposer.tick(now)
			n.reads.tick(now)
			n.health.tick(now)
		},
		spawn:  n.work.Go,
		logger: n.cfg.Logger,
		fatal:  n.fatal,
	})
	n.health = &healthMonitor{
		quorumWait: n.cfg.QuorumWait,
		leadership: n.leadership,
		disk:       &n.disk,
		log:        n.storage.log,
		applied:    &n.applied,
		committed:  func() uint64 { return n.raft.CommitIndex() },
		progress:   &n.progress,
		onCutOff:   listener.CutOff,
		logger:     n.cfg.Logger,
	}
}

func (n *Node) connectWrites(backlog *backlog) {
	dialer := &leaderDialer{
		network:   n.network,
		sendTime:  n.cfg.QuorumWait,
		committed: n.inbox.noteCommit,
	}
	intake := &intake{raft: n.raft}
	n.proposer = newProposer(proposerConfig{
		self:           n.ID(),
		boot:           n.Boot(),
		runID:          n.machine.Run(),
		quota:          n.cfg.Quota,
		version:        n.version.get,
		quorumWait:     n.cfg.QuorumWait,
		leader:         n.leadership.current,
		requireVersion: n.version.require,
		resendAfter:    n.cfg.callTime(),
		progress:       &n.progress,
		submit:         intake.submit,
		dial:           dialer.dial,
	})
	n.forwarded = &forwardServer{
		feed:         &n.feed,
		awaitBacklog: backlog.await,
		submit:       intake.submit,
		spawn:        n.work.Go,
		logger:       n.cfg.Logger,
	}
}

func (n *Node) connectReads() {
	n.readIndex = &readIndexer{
		self:        n.ID(),
		raft:        n.raft,
		network:     n.network,
		roundTime:   n.cfg.callTime(),
		leadingTerm: n.leadership.leadingTerm,
		committed:   n.inbox.noteCommit,
	}
	n.reads = newReadQueue(readQueueConfig{
		quorumWait:  n.cfg.QuorumWait,
		leader:      n.leadership.current,
		readIndex:   n.readIndex.round,
		applied:     n.applied.index.Load,
		progress:    &n.progress,
		hasCaughtUp: n.identity.bootIsCounted,
	})
}

func (n *Node) connectCluster() {
	n.membership = &membership{
		cfg:        &n.cfg,
		raft:       n.raft,
		network:    n.network,
		leadership: n.leadership,
		followers:  &n.followers,
		version:    n.version.get,
	}
	n.reconciler = &reconciler{
		cfg:        &n.cfg,
		identity:   n.identity,
		raft:       n.raft,
		network:    n.network,
		machine:    n.machine,
		leadership: n.leadership,
		membership: n.membership,
		version:    n.version,
		guard:      n.guard,
		catchUp:    n.reads.addAndWait,
		fatal:      n.fatal,
		removed:    make(chan struct{}),
	}
	n.gatherer = &gatherer{self: n.ID(), network: n.network, servers: n.raft.servers}
	n.gatherer.register(entryTopic, n.witness.answerEntryTopic)
}

// serveRequest passes a request to the part that answers it. Only a hello can
// arrive before the parts exist, because the network lets no member in until then.
func (n *Node) serveRequest(c *peer.Conn, kind byte, payload []byte) error {
	if kind == kindHello {
		return c.SendJSON(kindReply, n.introduce(string(payload)))
	}
	if c.From == "" {
		return errNotMember
	}
	switch kind {
	case kindFollow:
		return n.forwarded.serve(c)
	case kindReadIndex:
		return n.readIndex.serveReadIndex(c)
	case kindTerm:
		return n.readIndex.serveTerm(c)
	case kindChange:
		return n.membership.serve(n.ctx, c, payload)
	case kindSighting:
		return n.guard.serveSighting(c, payload)
	case kindGather:
		return n.gatherer.serve(c, payload)
	default:
		return n.inbox.serve(c, kind, payload)
	}
}

// notePulse is told that a long message to another node keeps arriving there.
func (n *Node) notePulse(id string) {
	n.pulses.note(id)
	// A snapshot goes on after its sender has lost its quorum, and then helps no request.
	if n.leadership.current().leader.ID != "" {
		n.progress.note()
	}
}

// fatal stops the node for good, since going on could acknowledge something false.
func (n *Node) fatal(err error) {
	n.cfg.Fatal(err)
	panic(err)
}
