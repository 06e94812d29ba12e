package raftfsm

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

var errNoLeader = fmt.Errorf("%w: no leader with a quorum", kverr.ErrUnavailable)

// hiccup is the longest stall that a leader does not count as an outage.
const hiccup = time.Second

// A reign is one leader in one term, as this node knows it.
type reign struct {
	leader peer.Target // zero if there is none
	term   uint64
	over   chan struct{}
}

type leadership struct {
	current atomic.Pointer[reign]
	changes atomic.Uint64 // of leader

	mu          sync.Mutex
	ticked      time.Time
	steadySince time.Time
}

func (l *leadership) init() { l.current.Store(&reign{over: make(chan struct{})}) }

func (n *Node) reign() *reign { return n.leadership.current.Load() }

// leadingTerm returns the term in which this node leads, or 0. A new leader
// counts only once it has applied an entry of its own term, since until then
// its commit index may lag behind acknowledged writes.
func (n *Node) leadingTerm() uint64 {
	term := n.raft.CurrentTerm()
	if n.raft.State() != raft.Leader || n.appliedTerm.Load() != term || n.raft.CurrentTerm() != term {
		return 0
	}
	return term
}

// Leading returns the term in which this node leads, or 0, and since when it
// has served without a stall that could have delayed its clients.
func (n *Node) Leading(now time.Time) (term uint64, steadySince time.Time) {
	l := &n.leadership
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.Sub(l.ticked) > hiccup {
		return n.leadingTerm(), now
	}
	return n.leadingTerm(), l.steadySince
}

// ProposeInTerm logs commands that take effect only if this node still leads in term.
// It does not wait: whoever needs them applied looks again later.
func (n *Node) ProposeInTerm(term uint64, commands ...machine.Command) {
	var body []byte
	for _, c := range commands {
		body = c.Append(body)
	}
	n.submit((&machine.Header{Term: term, Now: time.Now().UnixMicro()}).Seal(body))
}

// submit offers an entry to raft. Its future is of no use: an entry that fails
// may still commit, so its origin goes by what is applied.
func (n *Node) submit(entry []byte) { n.raft.Apply(entry, hiccup) }

// followLeadership tracks the leader and drives this package's deadlines.
func (n *Node) followLeadership() {
	observations := make(chan raft.Observation, 1)
	n.raft.RegisterObserver(raft.NewObserver(observations, false, func(o *raft.Observation) bool {
		_, isLeader := o.Data.(raft.LeaderObservation)
		return isLeader
	}))
	if servers := n.servers(); countVoters(servers) == 1 && isVoter(servers, n.id) {
		n.transport.campaign()
	}
	var w vigil
	for tick := NextTick(tickInterval); ; {
		select {
		case <-n.ctx.Done():
			return
		case <-observations:
			n.noteLeader()
		case <-tick:
			tick = NextTick(tickInterval)
			n.noteLeader()
			now := time.Now()
			n.proposer.expire(now)
			n.reads.expire(now)
			w.tick(n, now)
		}
	}
}

func (n *Node) noteLeader() {
	addr, id := n.raft.LeaderWithID()
	old := n.reign()
	next := &reign{peer.Target{ID: string(id), Addr: string(addr)}, n.raft.CurrentTerm(), make(chan struct{})}
	if next.leader.ID == old.leader.ID && (next.term == old.term || id == "") {
		return
	}
	n.leadership.current.Store(next)
	close(old.over)
	n.proposer.abandonLink()
	if leads := next.leader.ID == n.id; leads != (old.leader.ID == n.id) {
		n.setTimeouts(leads)
	}
	if id == "" {
		return
	}
	n.leadership.changes.Add(1)
	n.cfg.Logger.Info("new leader", "leader", datadir.NameOf(next.leader.ID), "term", next.term)
	if next.leader.ID == n.id {
		n.work.Go(func() { n.openTerm(next) })
	}
}

func (n *Node) setTimeouts(leads bool) {
	c := n.raft.ReloadableConfig()
	if c.HeartbeatTimeout = electionTimeout; leads {
		c.HeartbeatTimeout = leadingTimeout
	}
	c.ElectionTimeout = c.HeartbeatTimeout
	if err := n.raft.ReloadConfig(c); err != nil {
		n.fatal(err)
	}
}

// openTerm logs a command, since the state machine never sees raft's own opening entry.
func (n *Node) openTerm(r *reign) {
	for n.appliedTerm.Load() < r.term {
		n.ProposeInTerm(r.term, machine.Noop{})
		select {
		case <-r.over:
			return
		case <-n.ctx.Done():
			return
		case <-time.After(hiccup):
		}
	}
}

// A vigil notices when the node is cut off, and when it stalls as leader.
type vigil struct {
	leaderless int // ticks, so that a pause of the process itself does not count
	cutOff     bool
	moved      time.Time // when it last applied an entry or had none to apply
	applied    uint64
}

func (w *vigil) tick(n *Node, now time.Time) {
	if w.leaderless++; n.reign().leader.ID != "" && !n.disk.frozen() {
		w.leaderless = 0
	}
	if cutOff := time.Duration(w.leaderless)*tickInterval >= n.cfg.QuorumWait; cutOff != w.cutOff {
		if w.cutOff = cutOff; cutOff {
			n.cfg.Logger.Warn("no leader: streams end and requests fail until a quorum is back", "disk_frozen", n.disk.frozen())
		}
		n.listener.CutOff(cutOff)
	}
	_, last := n.storage.log.Bounds()
	if applied := n.applied.Load(); applied != w.applied || applied >= last {
		w.applied, w.moved = applied, now
	}
	l := &n.leadership
	l.mu.Lock()
	defer l.mu.Unlock()
	if n.leadingTerm() == 0 || now.Sub(l.ticked) > hiccup || now.Sub(w.moved) > hiccup || n.disk.log.over(hiccup) {
		l.steadySince = now
	}
	l.ticked = now
}

// HandOver passes leadership to another voter if this node has it, for a planned stop.
func (n *Node) HandOver(ctx context.Context) error {
	if n.raft.State() != raft.Leader || countVoters(n.servers()) < 2 {
		return nil
	}
	return n.transferTo(ctx, "")
}

// transferTo passes leadership to the named voter, or to the best placed one, and waits for a successor.
func (n *Node) transferTo(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, 5*electionTimeout)
	defer cancel()
	var target raft.Server
	for _, s := range n.reachableVoters() {
		fits := name == "" || name == datadir.NameOf(string(s.ID))
		if fits && (target.ID == "" || n.transport.follower(s.ID).index > n.transport.follower(target.ID).index) {
			target = s
		}
	}
	if target.ID == "" {
		return errors.New("no such voter is within reach of the leader")
	}
	if err := n.await(ctx, n.raft.LeadershipTransferToServer(target.ID, target.Address)); err != nil {
		return fmt.Errorf("leadership transfer: %w", err)
	}
	for {
		r := n.reign()
		if r.leader.ID != "" && r.leader.ID != n.id {
			return nil
		}
		select {
		case <-r.over:
		case <-ctx.Done():
			return errors.New("leadership transfer: no other node took over")
		}
	}
}
