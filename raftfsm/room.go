package raftfsm

import (
	"math"
	"syscall"

	"kvd/internal/failpoint"
	"kvd/internal/limits"
	"kvd/store"
)

// A failed write stops the node, so the log and the checkpoints must always find
// room. The node keeps a reserve for them, and as the free space falls towards
// it, everything else gives way in turn:
//
//	2 reserves    most of the trailing log, and the free pages in the store's file
//	1.5 reserves  the disk is low: the log for lagging followers, most of the
//	              history, and exports that make the store's file grow
//	1 reserve     the disk is full: writes that add data
//
// Deletes, check-ins and the cluster's own entries run on the reserve. They free
// as much as they take, since the log and the history are cut short by then.

const (
	// unlimitedDisk stands for the size of a file system that does not tell it.
	unlimitedDisk = math.MaxInt64 >> 8
	// checkpointCost is the room that a checkpoint takes for a byte of changes,
	// as bbolt may leave its pages half full.
	checkpointCost = 2
	// writeCost is the room that a written byte takes in the log and the store together.
	writeCost = 1 + checkpointCost
)

// diskSpace is what a file system says of itself, in bytes.
type diskSpace struct{ total, free int64 }

// measureDisk asks the file system that holds path.
func measureDisk(path string) diskSpace {
	space := diskSpace{total: unlimitedDisk, free: unlimitedDisk}
	var stat syscall.Statfs_t
	err := syscall.Statfs(path, &stat)
	if err == nil && stat.Blocks > 0 {
		block := uint64(stat.Bsize)
		space.total = int64(min(stat.Blocks, unlimitedDisk/block) * block)
		space.free = int64(min(stat.Bavail, unlimitedDisk/block) * block)
	}
	space.total = int64(failpoint.Tune("disk-bytes", int(space.total)))
	space.free = int64(failpoint.Tune("disk-free-bytes", int(space.free)))
	return space
}

// reserve returns the room that is kept for the log and the checkpoints.
func (d diskSpace) reserve() int64 {
	// A small disk keeps a larger part, as a checkpoint may rewrite several of the largest values.
	const smallDiskReserve = 8 * limits.Value
	return min(limits.DiskReserve, max(d.total/8, min(d.total/4, smallDiskReserve)))
}

// fit lowers the size of a layer or a segment on a small disk, so that the
// reserve holds at least four of them.
func (d diskSpace) fit(size int) int64 { return min(int64(size), d.total/32) }

// A diskRoom is the state of a node's disk at one moment.
type diskRoom struct {
	diskSpace
	store.Usage
	// logBytes is the size of the log, and unapplied that of its part which the store lacks.
	logBytes, unapplied int64
	// incoming is the size of a snapshot that is being received. It gives way
	// by itself, so clients' writes need not.
	incoming int64
}

// checkpointBytes returns the room that the changes so far will take in the store's file.
func (r diskRoom) checkpointBytes() int64 { return checkpointCost * (r.Unsaved + r.unapplied) }

// spare returns the free space that will be left outside the store's file after a checkpoint.
func (r diskRoom) spare() int64 { return r.free - max(0, r.checkpointBytes()-r.Reusable) }

// available is spare with the free pages in the store's file.
func (r diskRoom) available() int64 {
	return r.free + r.incoming + r.Reusable - r.checkpointBytes()
}

// writable returns how many more bytes clients may write.
//
// Free pages count. But until the store has given them back, which not every
// file system allows, the log cannot use them, nor can a large value if they
// are scattered. So half the reserve must also be free outside the file.
func (r diskRoom) writable() int64 {
	inAll := (r.available() - r.reserve()) / writeCost
	outside := (r.free + r.incoming - r.reserve()/2) / 2
	return max(0, min(inAll, outside))
}

// settled returns the best that can become of r without more writes: the changes
// are saved, and the given bytes of log and of history are freed.
//
// The changes count as nothing, since a checkpoint that is under way has already
// taken their room. The forecast thus errs only upwards, and by less as the node
// catches up.
func (r diskRoom) settled(log, history int64) diskRoom {
	if !r.canCheckpoint() {
		return r
	}
	if r.shouldReclaim() {
		r.free += r.Reusable
		r.Reusable = 0
	}
	r.free += log + history
	r.Unsaved = 0
	r.unapplied = 0
	return r
}

// A diskLevel says how short of room a disk is.
type diskLevel int

const (
	diskRoomy diskLevel = iota
	diskLow
	diskFull
)

func (r diskRoom) level() diskLevel {
	switch {
	case r.writable() < r.reserve()/256: // the last write that fits leaves a little
		return diskFull
	case r.available() < r.lowMark() || r.free+r.incoming < r.reserve()*3/4:
		return diskLow
	default:
		return diskRoomy
	}
}

func (r diskRoom) lowMark() int64 { return r.reserve() * 3 / 2 }

// logRoom returns how much log the disk has room to keep behind a snapshot:
// in any case, and for a follower that is catching up.
func (r diskRoom) logRoom() (trailing, catchUp int64) {
	withoutLog := r.spare() + r.logBytes
	// A little stays while half the reserve does. A member that only restarts would
	// otherwise need a snapshot, for which its disk may have no room.
	least := max(0, min(r.reserve()/8, withoutLog-r.reserve()/2))
	return max(least, withoutLog-2*r.reserve()), max(least, withoutLog-r.lowMark())
}

// historyRoom returns how much history the disk has room for.
func (r diskRoom) historyRoom() int64 {
	if r.level() == diskRoomy {
		return r.total / 8
	}
	return r.reserve() / 4
}

// receivable returns how many more bytes of a snapshot the disk can take. Half
// the reserve is enough, as the node takes no entries meanwhile, and the old
// store's room comes back afterwards.
func (r diskRoom) receivable() int64 { return max(0, r.spare()-r.reserve()/2) }

// canAppend reports whether a follower should take entries of the given size. A
// voter stops the cluster's writes before it is full, so what still reaches it
// may use the reserve. A replica stops nobody, and falls behind instead.
func (r diskRoom) canAppend(size, segmentBytes int64, voter bool) bool {
	fits := size*writeCost <= r.available() && size+segmentBytes <= r.free
	return fits && (voter || r.level() != diskFull)
}

// canCheckpoint reports whether a checkpoint has a chance to succeed. If another
// program has taken the reserve, one that can be put off is, as it would stop the node.
func (r diskRoom) canCheckpoint() bool {
	const bookkeeping = 128 << 10
	return r.free >= bookkeeping && r.free+r.Reusable >= r.Unsaved+bookkeeping
}

// shouldReclaim reports whether the store should give back the room of its free pages.
func (r diskRoom) shouldReclaim() bool {
	return r.Reusable > r.reserve()/16 && r.free-r.checkpointBytes() < 2*r.reserve()
}

// exportsMustEnd reports whether open exports pin more pages than the disk can
// spare. One that pins few goes on, so a full store can be backed up.
func (r diskRoom) exportsMustEnd() bool {
	return r.level() != diskRoomy && r.Pinned > max(0, r.spare()/8)
}
