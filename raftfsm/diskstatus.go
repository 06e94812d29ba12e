package raftfsm

import (
	"encoding/json"

	"kvd/raftfsm/machine"
)

// DiskStatus is the state of a node's disk, as of the last fraction of a second.
type DiskStatus struct {
	TotalBytes, FreeBytes int64
	// ReusableBytes are the free pages in the store's file.
	ReusableBytes int64
	// WritableBytes is how much more this disk lets clients write.
	WritableBytes int64
	// Low says that the disk is nearly full, or full.
	Low bool
	// RefusedWrites counts the writes that ProposeIfRoom has refused, for any node's disk.
	RefusedWrites uint64

	StoreDamaged, LogDamaged bool
	ScrubPasses              uint64
}

// DiskStatus reports on this node's disk, and never waits for it.
func (n *Node) DiskStatus() DiskStatus {
	room := n.room.recent()
	_, refused := n.gate.state()
	return DiskStatus{
		TotalBytes:    room.total,
		FreeBytes:     room.free,
		ReusableBytes: room.Reusable,
		WritableBytes: room.writable(),
		Low:           room.level() != diskRoomy,
		RefusedWrites: refused,
		StoreDamaged:  n.damage.found.Load(),
		LogDamaged:    n.storage.holdsDamage(),
		ScrubPasses:   n.scrubber.passes.Load(),
	}
}

// ProposeIfRoom is Propose for a client's write. done gets ErrFull if this node or a
// voter has no room for it, and is not about to have. Then nothing was logged. A
// write that must wait for room does so in the background, and keeps its place.
func (n *Node) ProposeIfRoom(command machine.Command, a Admission, done func(machine.Result)) {
	n.gate.submit(command, a, done)
}

// HistoryRoom returns how many bytes of history every voter's disk has room for.
func (n *Node) HistoryRoom() int64 {
	room, _ := n.gate.state()
	return room.history
}

// answerDiskTopic returns this node's diskReport.
func (n *Node) answerDiskTopic(body []byte) ([]byte, error) {
	if string(body) == roomWanted {
		n.room.wantRoom()
	}
	_, last := n.storage.log.Bounds() // first, so that room accounts for all entries up to it
	room, settled := n.room.forecast()
	return json.Marshal(diskReport{
		Writable:     room.writable(),
		WritableSoon: settled.writable(),
		LastIndex:    max(last, n.storage.snapshotIndex()),
		History:      room.historyRoom(),
		Receivable:   room.receivable(),
		Damaged:      n.damage.found.Load(),
	})
}
