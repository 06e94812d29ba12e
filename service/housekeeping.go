package service

import (
	"time"

	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/session"
	"kvd/store"
	"kvd/store/tree"
)

// Housekeeping counts its rounds instead of reading the clock, so that a
// process which was stopped does not take the gap for others' silence.
const (
	roundsPerLease = 30 // 200 ms each by default
	// slowRounds is the period of the chores that are not urgent.
	slowRounds = 5
	// silentRounds without an entry cost a node its locks and its places in queues.
	silentRounds = 30

	historyBytes = 1 << 30
	// tickReach is how far ahead a read may wait and still make the revision advance.
	tickReach = 60
	// maxStrikes bounds one log entry; the next round takes the rest.
	maxStrikes = 8192
)

type housekeeper struct {
	*Service
	sessions *tree.Glob
	silence  map[machine.Progress]int
	awaited  bool // a read was just ahead at the last slow round
}

func (s *Service) keepHouse() {
	h := housekeeper{Service: s}
	h.sessions, _ = tree.ParseGlob(session.Dir + "/*")
	for round := 1; ; round++ {
		select {
		case <-s.ctx.Done():
			return
		case <-raftfsm.NextTick(s.cfg.Lease / roundsPerLease):
		}
		slow := round%slowRounds == 0
		if slow {
			h.showLife()
		}
		if s.cfg.LocalReads || s.hub.Awaited() || s.tickets.busy() || s.topics.any() {
			s.node.ExpectCommits()
		}
		now := time.Now()
		term, steadySince := s.node.Leading(now)
		if term == 0 {
			h.silence = nil
			continue
		}
		commands := append(h.overdueSessions(now, steadySince), h.silentNodes()...)
		if slow {
			commands = append(commands, h.oldHistory()...)
		}
		if len(commands) > 0 {
			s.node.ProposeInTerm(term, commands...)
		}
	}
}

// showLife keeps this node's locks, and moves the revision towards a read that
// waits just ahead of it, as doozerd's ever-moving counter would.
func (h *housekeeper) showLife() {
	distance, waiting := h.hub.NearestAlarm()
	near := waiting && distance <= tickReach
	switch {
	case near && h.awaited:
		h.node.Propose(machine.Tick{}, func(machine.Result) {})
	case h.tickets.busy():
		h.node.Propose(machine.Noop{}, func(machine.Result) {})
	}
	h.awaited = near
}

// overdueSessions ends a session at once if the cluster has been up ever since
// its client was due to check in again. Otherwise the client gets half a lease
// of working cluster, however many leaders that takes.
func (h *housekeeper) overdueSessions(now, steadySince time.Time) (strikes []machine.Command) {
	walk := tree.NewWalk(h.sessions)
	for done := false; !done && len(strikes) < maxStrikes; {
		err := h.View(func(v *store.View) error {
			done = walk.Step(v, func(path string, file tree.File) bool {
				if deadline, ok := session.ParseDeadline(file.Value); ok && now.After(deadline) {
					strike := machine.Strike{Cas: file.Rev, Count: 1}
					strike.Name, _ = session.Name(path)
					if steadySince.Before(deadline.Add(-h.cfg.Lease / 2)) {
						strike.Count = session.FatalStrikes
					}
					strikes = append(strikes, strike)
				}
				return true
			})
			return nil
		})
		if err != nil {
			return nil
		}
	}
	return strikes
}

func (h *housekeeper) silentNodes() (evictions []machine.Command) {
	silence := map[machine.Progress]int{}
	for _, holder := range h.node.Machine().Holders() {
		if silence[holder] = h.silence[holder] + 1; silence[holder] >= silentRounds {
			evictions = append(evictions, machine.Evict(holder))
		}
	}
	h.silence = silence
	return evictions
}

func (h *housekeeper) oldHistory() (raise []machine.Command) {
	_ = h.View(func(v *store.View) error { // fails only when the store is closed
		if horizon := v.HorizonKeeping(h.cfg.History, historyBytes); horizon > v.Position().Horizon {
			raise = append(raise, machine.RaiseHorizon(horizon))
		}
		return nil
	})
	return raise
}
