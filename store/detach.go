package store

import "time"

const (
	// workBetweenChecks is how much a view does before it looks for a waiting
	// writer again. A unit of work is to look at one key or one change.
	workBetweenChecks = 256
	// workBytes is how much of a record counts as one more unit.
	workBytes = 1 << 10
)

// Work returns how many units of work the view has done: one for each key or
// change that it has looked at, and more for large ones.
func (v *View) Work() int { return v.work }

// spend counts a unit of work on so many bytes. Everything that reads the store
// calls it, so no reader can keep the writer waiting for long, whatever it skips.
func (v *View) spend(bytes int) {
	v.work += 1 + bytes/workBytes
	if !v.holdsLock || v.work < v.checkedAt+workBetweenChecks {
		return
	}
	v.checkedAt = v.work
	if v.store.writerIsWaiting() {
		v.detach()
	}
}

// writerIsWaiting may be called with mu held for reading. A writer that waits
// for a RWMutex keeps new readers out.
func (s *Store) writerIsWaiting() bool {
	locked := s.mu.TryRLock()
	if locked {
		s.mu.RUnlock()
	}
	return !locked
}

// detach releases the store's lock, and lets the view go on with a state that
// no longer changes: a copy of the active layer, the frozen layer, and one bbolt
// transaction. Views do not all start that way, since after each copy the writer
// has to copy every node of the layer that it changes.
func (v *View) detach() {
	s := v.store
	v.readTx()
	s.cloning.Lock()
	v.active = v.active.clone()
	s.cloning.Unlock()
	v.active.filter = nil // the writer goes on changing it
	v.holdsLock = false
	v.detachedAt = s.opts.Now()
	s.mu.RUnlock()
}

// SlowView describes a view that was open for longer than limits.SlowTurn.
type SlowView struct {
	Took time.Duration
	// Held is the part of Took for which the view held the store's lock.
	Held time.Duration
	Work int
	// From is the key at which its last scan started, or nil.
	From []byte
}
