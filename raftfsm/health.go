package raftfsm

import (
	"log/slog"
	"sync"
	"time"

	"kvd/raftfsm/wal"
)

// stallLimit is the longest stall that a leader does not count as an outage.
const stallLimit = time.Second

// healthMonitor notices when the node is cut off from its cluster, and when it
// stalls as leader. A leader must know of its stalls, because a client whose
// renewal it failed to process looks just like a client that has died.
type healthMonitor struct {
	quorumWait time.Duration
	leadership *leadership
	disk       *diskWatch
	log        *wal.Log
	applied    *appliedPosition
	committed  func() uint64
	progress   *progressClock
	onCutOff   func(bool)
	logger     *slog.Logger

	// Only tick uses these.
	leaderlessTicks int // not a duration, so that a pause of this process does not count
	cutOff          bool
	lastApplied     uint64
	lastProgress    time.Time // when the node last applied an entry, or had none to apply
	// goal is the commit index as of goalSince, until the node has applied it.
	goal            uint64
	goalSince       time.Time
	lastStoreWrites uint64

	mu          sync.Mutex
	lastTick    time.Time
	steadySince time.Time
}

// leading implements Node.Leading.
func (h *healthMonitor) leading(now time.Time) (term uint64, steadySince time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	term = h.leadership.leadingTerm()
	if now.Sub(h.lastTick) > stallLimit {
		return term, now // the process was paused, and tick has yet to notice
	}
	return term, h.steadySince
}

// tick must be called every tickInterval, from one goroutine.
func (h *healthMonitor) tick(now time.Time) {
	h.checkCutOff()
	h.checkBacklog(now) // first, as checkStall moves lastApplied on
	h.checkStall(now)
}

// checkBacklog counts it as progress when the state machine is far behind, and works.
func (h *healthMonitor) checkBacklog(now time.Time) {
	applied := h.applied.index.Load()
	storeWrites := h.disk.store.finished.Load()
	isWorking := applied != h.lastApplied || storeWrites != h.lastStoreWrites
	switch {
	case applied >= h.goal:
		h.goal = h.committed()
		h.goalSince = now
	case isWorking && now.Sub(h.goalSince) > stallLimit:
		h.progress.note()
	}
	h.lastStoreWrites = storeWrites
}

func (h *healthMonitor) checkCutOff() {
	if h.leadership.current().leader.ID == "" || h.disk.frozen() {
		h.leaderlessTicks++
	} else {
		h.leaderlessTicks = 0
	}
	cutOff := time.Duration(h.leaderlessTicks)*tickInterval >= h.quorumWait
	if cutOff == h.cutOff {
		return
	}
	h.cutOff = cutOff
	if cutOff {
		h.logger.Warn("no leader: streams end and requests fail until a quorum is back",
			"disk_frozen", h.disk.frozen())
	}
	h.onCutOff(cutOff)
}

func (h *healthMonitor) checkStall(now time.Time) {
	_, last := h.log.Bounds()
	applied := h.applied.index.Load()
	if applied != h.lastApplied || applied >= last {
		h.lastApplied = applied
		h.lastProgress = now
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	processPaused := now.Sub(h.lastTick) > stallLimit
	applyStalled := now.Sub(h.lastProgress) > stallLimit
	diskStalled := h.disk.log.exceeds(stallLimit)
	if h.leadership.leadingTerm() == 0 || processPaused || applyStalled || diskStalled {
		h.steadySince = now
	}
	h.lastTick = now
}
