package service

import (
	"sync/atomic"

	"kvd/raftfsm/machine"
	"kvd/store"
	"kvd/store/tree"
)

// A ticker decides when the leader takes a revision that changes nothing.
//
// Doozer's clients ask for the current revision, and then wait for a change at or after
// it. doozerd's revision moved on every second, so that meant the next change. If the
// revision stayed at the last write, they would get that write again and again. One
// tick after it is enough, and then an idle cluster logs nothing more.
//
// The ticker reads from the store whether a tick is owed, so a new leader makes up
// for one that its predecessor did not log.
type ticker struct {
	delay int // in rounds of housekeeping

	seen     store.Revision // the store's revision in the last round
	rounds   int            // since the store reached seen, or since the last tick was due
	settled  bool           // seen needs no tick
	lastTick store.Revision // the revision that the last tick was meant to take
	inFlight atomic.Bool
}

// tickIfDue is the ticker's part of one round on the leader.
func (h *housekeeper) tickIfDue() {
	t := &h.ticker
	if t.inFlight.Load() || !t.isDue(h.node.Store()) {
		return
	}
	t.inFlight.Store(true)
	h.node.Propose(machine.Tick{}, func(machine.Result) { t.inFlight.Store(false) })
}

// isDue counts a round, and reports whether to log a tick now.
func (t *ticker) isDue(st *store.Store) bool {
	rev := st.Position().Rev
	if rev != t.seen {
		t.seen = rev
		t.rounds = 0
		t.settled = false
		return false
	}
	t.rounds++
	if t.settled || t.rounds < t.delay {
		return false
	}
	t.rounds = 0
	t.settled = !t.needsTick(st, rev)
	if t.settled {
		return false
	}
	t.lastTick = rev + 1
	return true
}

// needsTick reports whether a wait at rev would end at once: because rev changed a
// file, or because it is not in the history, as after a restore with a bump.
func (t *ticker) needsTick(st *store.Store, rev store.Revision) bool {
	if rev == 0 {
		return false
	}
	changedFile := false
	err := st.View(func(v *store.View) error {
		return v.ChangesAfter(rev-1, func(change store.Change) bool {
			_, changedFile = tree.PathOf(change.Key)
			return false
		})
	})
	if err != nil {
		// A full disk may leave no history at all. Each tick must not then call for another.
		return rev != t.lastTick
	}
	return changedFile
}
