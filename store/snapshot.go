package store

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// Snapshot keeps one revision readable, past the horizon if need be, until it
// is released, reaches limits.SnapshotAge or passes Options.PinnedBytes. It holds
// no transaction open: it only pins the history, so that checkpoints do not free
// what it needs.
type Snapshot struct {
	store    *Store
	rev      Revision
	masks    *maskMap
	taken    time.Time
	released atomic.Bool
}

// Pin returns a snapshot of the newest state.
func (s *Store) Pin() *Snapshot {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.pin(s.pos.Rev, s.masks)
}

// PinAt returns a snapshot of a past revision, or ErrCompacted if it is before
// the horizon, or ErrInvalidSnapshot if the store has not reached it. Masks have
// no history, so the snapshot shows each key of an Edit as it was until its sweep.
func (s *Store) PinAt(rev Revision) (*Snapshot, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	switch {
	case rev < s.pos.Horizon:
		return nil, kverr.ErrCompacted
	case rev > s.pos.Rev:
		return nil, fmt.Errorf("%w: revision %d is in the future", kverr.ErrInvalidSnapshot, rev)
	}
	return s.pin(rev, nil), nil
}

func (s *Store) pin(rev Revision, masks *maskMap) *Snapshot {
	snap := &Snapshot{store: s, rev: rev, masks: masks, taken: s.opts.Now()}
	s.pins.mu.Lock()
	defer s.pins.mu.Unlock()
	s.pins.open[snap] = struct{}{}
	return snap
}

// Rev returns the revision that the snapshot shows.
func (p *Snapshot) Rev() Revision { return p.rev }

// Clone returns a snapshot of the same revision and age that is released separately.
func (p *Snapshot) Clone() *Snapshot {
	pins := &p.store.pins
	clone := &Snapshot{store: p.store, rev: p.rev, masks: p.masks, taken: p.taken}
	pins.mu.Lock()
	defer pins.mu.Unlock()
	if p.released.Load() {
		clone.released.Store(true)
	} else {
		pins.open[clone] = struct{}{}
	}
	return clone
}

// View calls read with the snapshot's state, or fails with ErrInvalidSnapshot.
func (p *Snapshot) View(read func(*View) error) error {
	s := p.store
	s.mu.RLock()
	pos := s.pos
	pos.Rev = p.rev
	return s.viewAt(pos, p.masks, func(v *View) error {
		// The transaction must begin before the check. A checkpoint frees a
		// snapshot's history only after the snapshot was released, so if the check
		// passes, this transaction still sees all of that history.
		v.readTx()
		if p.released.Load() || p.expired(s.opts.Now()) {
			return kverr.ErrInvalidSnapshot
		}
		return read(v)
	})
}

// Release ends the snapshot. It may be called more than once.
func (p *Snapshot) Release() {
	p.store.pins.mu.Lock()
	defer p.store.pins.mu.Unlock()
	p.store.pins.release(p)
}

func (p *Snapshot) expired(now time.Time) bool { return now.Sub(p.taken) > limits.SnapshotAge }

// A pinSet holds the snapshots that have not been released.
type pinSet struct {
	mu   sync.Mutex // taken after Store.mu
	open map[*Snapshot]struct{}
}

// release ends one snapshot. The caller holds mu.
func (ps *pinSet) release(p *Snapshot) {
	p.released.Store(true)
	delete(ps.open, p)
}

// oldestNeeded releases the expired snapshots, and returns the revision of the
// oldest one that is left, or horizon if that is older.
func (ps *pinSet) oldestNeeded(horizon Revision, now time.Time) Revision {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	oldest := horizon
	for p := range ps.open {
		if p.expired(now) {
			ps.release(p)
		} else {
			oldest = min(oldest, p.rev)
		}
	}
	return oldest
}

// releaseBefore ends the snapshots that are older than horizon.
func (ps *pinSet) releaseBefore(horizon Revision) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for p := range ps.open {
		if p.rev < horizon {
			ps.release(p)
		}
	}
}
