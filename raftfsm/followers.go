package raftfsm

import (
	"math"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"kvd/internal/failpoint"
)

// followerMemory is how long after a follower's last answer the log is kept for it.
var followerMemory = time.Duration(failpoint.Tune("follower-memory-ms", 5000)) * time.Millisecond

// followerTable records how far each follower has come, which raft does not
// reveal. The transport writes it. The storage reads it to trim the log, and a
// transfer of leadership to choose a successor.
type followerTable struct {
	mu     sync.Mutex
	states map[raft.ServerID]followerState
	// committed is how much of the committed log each member has been seen to hold, as
	// this node's follower or as its leader. No leader replaces such entries, so the
	// member never has fewer, in any later term.
	committed map[raft.ServerID]uint64
}

type followerState struct {
	index      uint64 // the follower needs the entries after this one, and this one's term
	installing bool   // it is being sent a snapshot that ends at index
	updated    time.Time
}

func (t *followerTable) set(id raft.ServerID, state followerState) {
	state.updated = time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.states == nil {
		t.states = map[raft.ServerID]followerState{}
	}
	t.states[id] = state
}

// get returns zero for a follower that is not known.
func (t *followerTable) get(id raft.ServerID) followerState {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.states[id]
}

// acknowledged returns the index up to which a follower last matched the leader,
// or 0 while it is being sent a snapshot.
func (t *followerTable) acknowledged(id raft.ServerID) uint64 {
	state := t.get(id)
	if state.installing {
		return 0
	}
	return state.index
}

// noteHeld records that a member holds the log up to a committed index.
func (t *followerTable) noteHeld(id raft.ServerID, index uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.committed == nil {
		t.committed = map[raft.ServerID]uint64{}
	}
	t.committed[id] = max(t.committed[id], index)
}

// held returns the highest index that noteHeld was given for a member, or 0.
func (t *followerTable) held(id raft.ServerID) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.committed[id]
}

// slowest returns the index after which some live follower needs the log, and
// forgets the followers that have gone silent. A trim past that index during an
// install would make the follower need another snapshot, perhaps without end.
func (t *followerTable) slowest() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	slowest := uint64(math.MaxUint64)
	for id, state := range t.states {
		if state.installing || time.Since(state.updated) < followerMemory {
			slowest = min(slowest, max(state.index, 1)-1)
		} else {
			delete(t.states, id)
		}
	}
	return slowest
}
