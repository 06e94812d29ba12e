package raftfsm

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/kverr"
	"kvd/raftfsm/wal"
)

// roomPoll is how often the room is worked out when no write asks for it sooner.
const roomPoll = 2 * tickInterval

// clusterRoom is what the disks of this node and of the voters have room for.
type clusterRoom struct {
	// writable is the fewest bytes that any of them can take, and tightest the name of that one.
	writable int64
	tightest string
	// history is the least history that any voter has room for.
	history int64
	// origins is how many nodes may be admitting writes against the same room.
	origins int64
}

// writeGate refuses writes that some disk has no room for. Every write fills
// every disk, so it goes by the tightest. The refusal comes before the write is
// logged, so that what the state machine does depends on no disk.
type writeGate struct {
	// stale is signalled when the room should be worked out anew.
	stale chan struct{}

	mu       sync.Mutex
	room     clusterRoom
	inFlight int64 // admitted, and not yet finished
	finished int64 // all that was ever admitted and has finished
	counted  int64 // the part of finished that room accounts for
	refused  uint64
}

// admit implements Node.Admit.
func (g *writeGate) admit(size int64) error {
	if size == 0 {
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	left := g.room.writable - (g.finished - g.counted)
	// This node cannot see what the others have in flight, so each takes only its share.
	share := left / g.room.origins
	if g.inFlight+size > left || g.inFlight > share {
		g.refused++
		return fmt.Errorf("%w: the disk of %s is nearly full", kverr.ErrFull, g.room.tightest)
	}
	g.inFlight += size
	return nil
}

// finish implements Node.Finish.
func (g *writeGate) finish(size int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inFlight -= size
	g.finished += size
	if g.finished-g.counted > g.room.writable/(4*g.room.origins) {
		signal(g.stale)
	}
}

// update replaces the room with what measure finds.
func (g *writeGate) update(measure func() clusterRoom) {
	g.mu.Lock()
	finishedBefore := g.finished
	g.mu.Unlock()

	room := measure()

	g.mu.Lock()
	defer g.mu.Unlock()
	g.room = room
	g.counted = finishedBefore
}

func (g *writeGate) state() (room clusterRoom, refused uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.room, g.refused
}

// roomKeeper keeps the gate up to date with this node's disk and the voters' reports.
type roomKeeper struct {
	self    raft.Server
	servers func() []raft.Server
	log     *wal.Log
	local   *roomWatch
	reports *diskReports
	gate    *writeGate
}

func (k *roomKeeper) run(ctx context.Context) {
	for {
		k.gate.update(func() clusterRoom { return k.measure(k.servers()) })
		k.local.tick(time.Now())
		select {
		case <-ctx.Done():
			return
		case <-NextTick(roomPoll):
		case <-k.gate.stale:
		}
	}
}

// measure leaves out the other replicas. One that is full stops following
// instead (see diskRoom.canAppend).
func (k *roomKeeper) measure(servers []raft.Server) clusterRoom {
	local := k.local.measure()
	room := clusterRoom{
		writable: local.writable(),
		tightest: nameOf(k.self),
		history:  local.historyRoom(),
		origins:  int64(max(1, len(servers))),
	}
	k.reports.keepOnly(servers)
	for _, server := range servers {
		if server.ID != k.self.ID && server.Suffrage == raft.Voter {
			k.addVoter(&room, server)
		}
	}
	return room
}

func (k *roomKeeper) addVoter(room *clusterRoom, server raft.Server) {
	report, ok := k.reports.get(server.ID)
	if !ok {
		k.reports.refresh(server, diskReportInterval)
		return
	}
	coming := k.bytesComing(report.LastIndex)
	if coming > report.Writable/4 {
		k.reports.refresh(server, hurriedDiskInterval)
	} else {
		k.reports.refresh(server, diskReportInterval)
	}
	room.history = min(room.history, report.History)
	writable := max(0, report.Writable-coming)
	if writable < room.writable {
		room.writable = writable
		room.tightest = nameOf(server)
	}
}

// bytesComing returns the size of the entries, from any origin, that a member
// has yet to take after its last one. A member that is behind this log takes none.
func (k *roomKeeper) bytesComing(last uint64) int64 {
	first, _ := k.log.Bounds()
	if last+1 < first {
		return 0
	}
	return k.log.BytesAfter(last)
}
