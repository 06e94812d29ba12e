package raftfsm

import "encoding/json"

// DiskStatus is the state of a node's disk, as of the last fraction of a second.
type DiskStatus struct {
	TotalBytes, FreeBytes int64
	// ReusableBytes are the free pages in the store's file.
	ReusableBytes int64
	// WritableBytes is how much more this disk lets clients write.
	WritableBytes int64
	// Low says that the disk is nearly full, or full.
	Low bool
	// RefusedWrites counts the writes that Admit has refused, for any node's disk.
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

// Admit must come before the proposal of a command that adds size bytes of data.
// It fails with ErrFull if this node or a voter has no room for them, and never
// for a size of 0. Otherwise Finish must follow, once the command has its result.
// Neither waits.
func (n *Node) Admit(size int64) error { return n.gate.admit(size) }

// Finish ends what Admit began.
func (n *Node) Finish(size int64) { n.gate.finish(size) }

// HistoryRoom returns how many bytes of history every voter's disk has room for.
func (n *Node) HistoryRoom() int64 {
	room, _ := n.gate.state()
	return room.history
}

// answerDiskTopic returns this node's diskReport.
func (n *Node) answerDiskTopic([]byte) ([]byte, error) {
	_, last := n.storage.log.Bounds() // first, so that room accounts for all entries up to it
	room := n.room.measure()
	return json.Marshal(diskReport{
		Writable:   room.writable(),
		LastIndex:  max(last, n.storage.snapshotIndex()),
		History:    room.historyRoom(),
		Receivable: room.receivable(),
		Damaged:    n.damage.found.Load(),
	})
}
