package raftfsm

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
)

// roomSettleTime is how long a disk must have had more room before the log says
// so. A busy disk crosses a mark with every checkpoint.
const roomSettleTime = 5 * time.Second

// reclaimInterval spaces the checkpoints that an idle store makes only to give
// back free pages, in case that does not work.
const reclaimInterval = 5 * time.Second

var errExportGaveWay = fmt.Errorf("%w: the disk is nearly full, and writes make the store's file "+
	"grow for as long as it is being sent; use another node, a faster link or a quieter time",
	kverr.ErrFull)

// roomWatch measures this node's disk, and makes the store give up what is
// optional when room is short. room.go has the rules.
type roomWatch struct {
	storage *storage
	store   *store.Store
	applied *appliedPosition
	logger  *slog.Logger

	latest atomic.Pointer[diskRoom]
	// wanted says that a write has waited for room, on any node, since the last tick.
	wanted atomic.Bool

	// Only tick uses these.
	reclaimedAt time.Time
	logged      diskLevel
	loggedAt    time.Time // when the disk was last at least that short of room
}

// measure returns the present state. It waits for a batch that is being applied.
func (w *roomWatch) measure() diskRoom {
	// Bytes move from the log to memory to the disk. In this order, those that
	// move meanwhile are counted twice rather than not at all.
	r := diskRoom{unapplied: w.storage.log.BytesAfter(w.applied.index.Load())}
	r.Usage = w.store.Usage()
	r.diskSpace = measureDisk(w.storage.dir.Path)
	r.logBytes = w.storage.log.BytesAfter(0)
	r.incoming = w.storage.incomingBytes.Load()
	w.latest.Store(&r)
	return r
}

// forecast returns the present state, and what it may soon become by itself.
func (w *roomWatch) forecast() (now, settled diskRoom) {
	now = w.measure()
	if now.writable() >= limits.DiskReserve {
		return now, now // no write is that large
	}
	log := w.storage.trimmableBytes()
	var history int64
	if now.level() != diskRoomy {
		history = w.store.HistoryBeyond(now.historyRoom())
	}
	// What has been freed since the first measurement would be missing from both.
	now = w.measure()
	return now, now.settled(log, history)
}

// wantRoom makes the next tick get back all the room that it can.
func (w *roomWatch) wantRoom() { w.wanted.Store(true) }

// recent returns the last measurement, and never waits.
func (w *roomWatch) recent() diskRoom { return *w.latest.Load() }

func (w *roomWatch) canCheckpoint() bool { return w.measure().canCheckpoint() }

// limitExports must come before each commit of the store, which is when an
// export makes the file grow.
func (w *roomWatch) limitExports() {
	if w.store.Exporting() && w.measure().exportsMustEnd() {
		w.store.EndExports(errExportGaveWay)
	}
}

// checkAppend refuses entries of the given size that a follower has no room for.
func (w *roomWatch) checkAppend(size int64, voter bool) error {
	r := w.recent()
	if r.writable() < limits.DiskReserve {
		r = w.measure()
	}
	if r.canAppend(size, w.storage.segmentBytes, voter) {
		return nil
	}
	return fmt.Errorf("%w: the disk has no room for the leader's entries", kverr.ErrFull)
}

// tick acts on the last measurement. It must be called from one goroutine.
func (w *roomWatch) tick(now time.Time) {
	r := w.recent()
	w.makeRoom(r, now)
	w.logLevel(r, now)
}

func (w *roomWatch) makeRoom(r diskRoom, now time.Time) {
	short := r.level() != diskRoomy
	if short {
		w.store.ReleaseOldSnapshots()
	}
	// Changes in memory count double, and hold back the log, until they are saved.
	shouldSave := short && r.Unsaved > r.reserve()/64
	shouldReclaim := r.shouldReclaim() && now.Sub(w.reclaimedAt) > reclaimInterval
	wanted := w.wanted.Swap(false)
	if (shouldSave || shouldReclaim || wanted) && r.canCheckpoint() {
		w.store.Reclaim()
		w.reclaimedAt = now
	}
}

func (w *roomWatch) logLevel(r diskRoom, now time.Time) {
	level := r.level()
	if level < w.logged && now.Sub(w.loggedAt) < roomSettleTime {
		return
	}
	w.loggedAt = now
	if level == w.logged {
		return
	}
	w.logged = level
	logger := w.logger.With("dir", w.storage.dir.Path, "free_bytes", r.free,
		"reusable_bytes", r.Reusable, "reserve_bytes", r.reserve())
	switch level {
	case diskFull:
		logger.Warn("the disk is full but for its reserve: this node takes no more data")
	case diskLow:
		logger.Warn("the disk is nearly full: less log and history are kept")
	case diskRoomy:
		logger.Info("the disk has room again")
	}
}
