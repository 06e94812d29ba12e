package service

import (
	"context"
	"time"

	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/session"
	"kvd/store"
)

// Housekeeping counts its rounds instead of reading the clock. A process that was
// paused then does not mistake its own pause for the silence of other nodes.
const (
	roundsPerLease = 30 // 200 ms each by default
	// slowRounds is the period of the chores that are not urgent.
	slowRounds = 5
	// silentRounds without a log entry cost a node its locks and its places in queues.
	silentRounds = 30

	// historyBytes bounds the history, besides Config.History.
	historyBytes = 1 << 30
	// tickReach is how far ahead a read may wait and still make the revision advance.
	tickReach = 60
	// maxStrikes bounds one round; the next takes the rest.
	maxStrikes = 8192
	// choresPerEntry bounds one log entry.
	choresPerEntry = 64
)

// housekeeper does the periodic work of a node. The state machine reads no clock,
// so whatever depends on time is decided here, by the leader, and goes through the log.
type housekeeper struct {
	*Service
	// silence counts, for each node that holds locks, the rounds since its last entry.
	silence map[machine.Progress]int
	// readWasAhead says that a read waited just ahead of the store at the last slow round.
	readWasAhead bool
	ticker       ticker
}

func (s *Service) runHousekeeping() {
	h := housekeeper{Service: s}
	roundTime := s.cfg.Lease / roundsPerLease
	h.ticker.delay = int(s.cfg.TickDelay / roundTime)
	for round := 1; ; round++ {
		select {
		case <-s.ctx.Done():
			return
		case <-raftfsm.NextTick(roundTime):
		}
		slow := round%slowRounds == 0
		if slow {
			h.heartbeat()
		}
		// These clients wait for other nodes' writes, so the node must keep hearing of
		// commits without delay.
		isWaiting := s.hub.HasWaiters() || s.tickets.busy() || s.jobWaits.busy()
		if s.cfg.LocalReads || isWaiting || s.topics.hasSubscribers() {
			s.node.ExpectCommits()
		}
		h.doLeaderChores(slow)
	}
}

// heartbeat logs an entry if this node has a reason to. A node that holds locks
// must show the leader that it lives. And a read that has waited just ahead of the
// store since the last heartbeat gets a new revision: doozerd's revision moved on
// by itself, and its clients count on that. The second kind of entry serves for both.
func (h *housekeeper) heartbeat() {
	distance, waiting := h.hub.NearestAlarm()
	readIsAhead := waiting && distance <= tickReach
	switch {
	case readIsAhead && h.readWasAhead:
		h.node.Propose(machine.Tick{}, func(machine.Result) {})
	case h.tickets.busy():
		h.node.Propose(machine.Noop{}, func(machine.Result) {})
	}
	h.readWasAhead = readIsAhead
}

// doLeaderChores does nothing on a follower. Its commands hold only in the term in
// which they were decided. If they are lost, the next round decides them again.
func (h *housekeeper) doLeaderChores(slow bool) {
	now := time.Now()
	term, steadySince := h.node.Leading(now)
	if term == 0 {
		h.silence = nil
		return
	}
	commands := h.strikeOverdueSessions(now, steadySince)
	commands = append(commands, h.evictSilentNodes()...)
	// On a small or a nearly full disk, the history of one slow round can be too much.
	if slow || h.node.HistoryRoom() < historyBytes {
		commands = append(commands, h.raiseHorizon()...)
	}
	h.proposeChores(term, commands)
	h.tickIfDue()
	// A new leader finds the jobs that the last one left.
	if h.node.Machine().HasJobs() {
		h.wakeJobs()
	}
}

// proposeChores logs the commands in small entries. It lets each be applied before
// the next, so that clients' writes come in between, unless that takes over a round.
func (h *housekeeper) proposeChores(term uint64, commands []machine.Command) {
	if len(commands) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(h.ctx, h.cfg.Lease/roundsPerLease)
	defer cancel()
	for len(commands) > choresPerEntry {
		h.node.ProposeInTerm(term, commands[:choresPerEntry]...)
		commands = commands[choresPerEntry:]
		if ctx.Err() == nil {
			_ = h.node.Do(ctx, machine.Noop{}) // a failure only ends the wait
		}
	}
	h.node.ProposeInTerm(term, commands...)
}

// strikeOverdueSessions returns a strike for each session that is past its deadline.
//
// A client checks in again half a lease before its deadline. If this leader has
// served without a stall since then, the client is gone, and the strike is fatal.
// Otherwise an outage may have delayed the checkin. The session then gets one strike
// a round, which gives the client half a lease of working cluster, however many
// leaders that takes.
func (h *housekeeper) strikeOverdueSessions(now, steadySince time.Time) []machine.Command {
	var strikes []machine.Command
	h.scanSessions(session.ScanOverdue(now), func(v *store.View, overdue session.Info) bool {
		rev := session.Revision(v, overdue.Name)
		strike := machine.Strike{Name: overdue.Name, Cas: rev, Count: 1}
		if steadySince.Before(overdue.Deadline.Add(-h.cfg.Lease / 2)) {
			strike.Count = session.FatalStrikes
		}
		strikes = append(strikes, strike)
		return len(strikes) < maxStrikes
	})
	return strikes
}

// evictSilentNodes counts a round for each node that holds locks. A Progress names
// the node's latest entry, so each new entry starts the count again.
func (h *housekeeper) evictSilentNodes() (evictions []machine.Command) {
	silence := map[machine.Progress]int{}
	for _, holder := range h.node.Machine().Holders() {
		silence[holder] = h.silence[holder] + 1
		if silence[holder] >= silentRounds {
			evictions = append(evictions, machine.Evict(holder))
		}
	}
	h.silence = silence
	return evictions
}

// raiseHorizon returns the command that cuts the history to its bounds, if it is past them.
func (h *housekeeper) raiseHorizon() (commands []machine.Command) {
	maxBytes := min(historyBytes, h.node.HistoryRoom())
	_ = h.node.Store().View(func(v *store.View) error { // fails only when the store is closed
		horizon := v.HorizonKeeping(h.cfg.History, maxBytes)
		if horizon > v.Position().Horizon {
			commands = append(commands, machine.RaiseHorizon(horizon))
		}
		return nil
	})
	return commands
}
