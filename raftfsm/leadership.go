package raftfsm

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/datadir"
	"kvd/raftfsm/machine"
	"kvd/raftfsm/peer"
)

var errNoLeader = fmt.Errorf("%w: no leader with a quorum", kverr.ErrUnavailable)

// openTermInterval is how long a new leader waits for its first command before it logs another.
const openTermInterval = time.Second

// A leaderView says who leads in which term, as far as this node knows. It never
// changes: another view replaces it.
type leaderView struct {
	leader peer.Target // zero if there is none
	term   uint64
	ended  chan struct{} // closed when the view has been replaced
}

func newLeaderView(leader peer.Target, term uint64) *leaderView {
	return &leaderView{leader: leader, term: term, ended: make(chan struct{})}
}

// context returns a context that also ends with the view.
func (v *leaderView) context(parent context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(parent)
	go func() {
		select {
		case <-v.ended:
			cancel()
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}

// leadershipConfig is what leadership needs from the rest of the node.
type leadershipConfig struct {
	cfg     *Config
	raft    *localRaft
	applied *appliedPosition
	version func() int // the cluster's
	// campaign starts an election at once.
	campaign func()
	// onChange is called after a view has ended.
	onChange func()
	// onTick is called every tickInterval, with the view up to date.
	onTick func(now time.Time)
	// spawn runs a goroutine that the node waits for when it closes.
	spawn  func(func())
	logger *slog.Logger
	fatal  func(error)
}

// leadership tracks who leads, and opens each term in which this node does.
type leadership struct {
	leadershipConfig
	view    atomic.Pointer[leaderView]
	changes atomic.Uint64 // how many views have had a leader

	termAtStart uint64 // only run uses it
}

func newLeadership(cfg leadershipConfig) *leadership {
	l := &leadership{leadershipConfig: cfg}
	l.view.Store(newLeaderView(peer.Target{}, 0))
	return l
}

func (l *leadership) current() *leaderView { return l.view.Load() }

// leadingTerm returns the term in which this node leads, or 0. A new leader
// counts only once it has applied an entry of its own term, since until then
// its commit index may lag behind acknowledged writes.
func (l *leadership) leadingTerm() uint64 {
	term := l.raft.CurrentTerm()
	if l.raft.State() != raft.Leader || l.applied.term.Load() != term {
		return 0
	}
	// Raft's term and state cannot be read together, so the state may be of a later term.
	if l.raft.CurrentTerm() != term {
		return 0
	}
	return term
}

// proposeInTerm submits an entry that has effect only if it is logged in term.
func (l *leadership) proposeInTerm(term uint64, commands ...machine.Command) {
	l.raft.submit(leaderEntry(l.version(), term, commands...), enqueueTime)
}

// leaderEntry returns a leader's own log entry.
func leaderEntry(clusterVersion int, term uint64, commands ...machine.Command) []byte {
	var body []byte
	for _, c := range commands {
		body = c.Append(body)
	}
	header := machine.Header{Version: clusterVersion, Term: term, Now: time.Now().UnixMicro()}
	return header.Seal(body)
}

// run keeps the view current and calls onTick, until ctx ends. An observation
// only prompts a look at raft's state, so it does no harm that raft drops some.
func (l *leadership) run(ctx context.Context) {
	observations := make(chan raft.Observation, 1)
	l.raft.RegisterObserver(raft.NewObserver(observations, false, func(o *raft.Observation) bool {
		_, isAboutLeader := o.Data.(raft.LeaderObservation)
		return isAboutLeader
	}))
	l.termAtStart = l.raft.CurrentTerm()
	servers := l.raft.servers()
	if countVoters(servers) == 1 && isVoter(servers, l.raft.self) {
		l.campaign() // a sole voter need not wait for an election timeout
	}
	tick := NextTick(tickInterval)
	for {
		select {
		case <-ctx.Done():
			return
		case <-observations:
			l.refresh(ctx)
		case <-tick:
			tick = NextTick(tickInterval)
			l.refresh(ctx)
			l.backOff()
			l.onTick(time.Now())
		}
	}
}

// refresh replaces the view if raft has another leader, or the same one in another term.
func (l *leadership) refresh(ctx context.Context) {
	addr, id := l.raft.LeaderWithID()
	leader := targetOf(id, addr)
	term := l.raft.CurrentTerm()
	old := l.current()
	if leader.ID == old.leader.ID && (term == old.term || leader.ID == "") {
		return
	}
	view := newLeaderView(leader, term)
	l.view.Store(view)
	close(old.ended)
	l.onChange()

	leads := leader.ID == l.raft.self
	if leads {
		l.setTimeouts(l.cfg.leadingTimeout(), l.cfg.leadingTimeout())
	} else {
		l.setTimeouts(l.cfg.ElectionTimeout, l.cfg.ElectionTimeout)
	}
	if leader.ID == "" {
		return
	}
	l.changes.Add(1)
	l.logger.Info("new leader", "leader", datadir.NameOf(leader.ID), "term", term)
	if leads {
		l.spawn(func() { l.openTerm(ctx, view) })
	}
}

// backOff gives each election more time than the last that failed, since storing
// the votes may take longer than the timeout. Pre-votes leave the term alone, so a
// node that is merely cut off does not back off.
func (l *leadership) backOff() {
	const maxDoublings = 3
	view := l.current()
	if view.leader.ID != "" {
		return
	}
	elections := l.raft.CurrentTerm() - max(view.term, l.termAtStart)
	if elections > 1 {
		timeout := l.cfg.ElectionTimeout
		l.setTimeouts(timeout, timeout<<min(elections-1, maxDoublings))
	}
}

// setTimeouts sets how long raft waits for a heartbeat, and for an election to end.
func (l *leadership) setTimeouts(heartbeat, election time.Duration) {
	config := l.raft.ReloadableConfig()
	config.HeartbeatTimeout = heartbeat
	config.ElectionTimeout = election
	if err := l.raft.ReloadConfig(config); err != nil {
		l.fatal(err)
	}
}

// openTerm gets an entry of the view's term applied, for leadingTerm. Raft opens
// each term with an entry too, but never shows that one to the state machine.
func (l *leadership) openTerm(ctx context.Context, view *leaderView) {
	for l.applied.term.Load() < view.term {
		l.proposeInTerm(view.term, machine.Noop{})
		select {
		case <-view.ended:
			return
		case <-ctx.Done():
			return
		case <-time.After(openTermInterval):
		}
	}
}
