package raftfsm

import (
	"context"
	"time"

	"github.com/hashicorp/raft"

	"kvd/raftfsm/wal"
)

// roomPoll is how often the room is worked out when no write asks for it sooner.
const roomPoll = 2 * tickInterval

// clusterRoom is what the disks of this node and of the voters have room for.
type clusterRoom struct {
	// now is the least that any of them can take at present. soon is the least that
	// any may take once it has got back what room it can (see diskRoom.settled).
	now, soon tightestDisk
	// history is the least history that any voter has room for.
	history int64
	// origins is how many nodes may be admitting writes against the same room.
	origins int64
}

// tightestDisk is the node that can take the fewest bytes of writes, and that number.
type tightestDisk struct {
	name     string
	writable int64
}

func (d *tightestDisk) consider(server raft.Server, writable int64) {
	writable = max(0, writable)
	if writable < d.writable {
		*d = tightestDisk{name: nameOf(server), writable: writable}
	}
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
	wanted := k.gate.isHolding()
	if wanted {
		k.local.wantRoom()
	}
	local, settled := k.local.forecast()
	room := clusterRoom{
		now:     tightestDisk{name: nameOf(k.self), writable: local.writable()},
		soon:    tightestDisk{name: nameOf(k.self), writable: settled.writable()},
		history: local.historyRoom(),
		origins: int64(max(1, len(servers))),
	}
	k.reports.keepOnly(servers)
	for _, server := range servers {
		if server.ID != k.self.ID && server.Suffrage == raft.Voter {
			k.addVoter(&room, server, wanted)
		}
	}
	return room
}

// addVoter lowers room to a voter's last report, and asks for the next when that is due.
func (k *roomKeeper) addVoter(room *clusterRoom, server raft.Server, wanted bool) {
	interval := diskReportInterval
	report, ok := k.reports.get(server.ID)
	if ok {
		coming := k.bytesComing(report.LastIndex)
		room.history = min(room.history, report.History)
		room.now.consider(server, report.Writable-coming)
		// Once saved and trimmed, the entries take no more than their size.
		room.soon.consider(server, report.WritableSoon-coming/writeCost)
		if wanted || coming > report.Writable/4 {
			interval = hurriedDiskInterval
		}
	}
	k.reports.refresh(server, interval, wanted)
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
