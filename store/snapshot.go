package store

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// Snapshot keeps one revision readable, past the horizon if need be, until it
// is released, reaches limits.SnapshotAge, or passes Options.PinnedBytes or
// limits.PinnedOverlays. It holds no transaction open: it only pins the history, so
// that checkpoints do not free what it needs.
type Snapshot struct {
	store    *Store
	rev      Revision
	deferred atomic.Pointer[deferred] // nil once it is released
	taken    time.Time
}

// Pin returns a snapshot of the newest state.
func (s *Store) Pin() *Snapshot {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.pin(s.pos.Rev, deferred{
		masks:    s.deferred.masks,
		overlays: overlaySet{published: s.deferred.overlays.published},
	})
}

// PinAt returns a snapshot of a past revision, or ErrCompacted if it is before
// the horizon, or ErrInvalidSnapshot if the store has not reached it. Masks and
// overlays have no history, so the snapshot shows their keys as the jobs wrote them.
func (s *Store) PinAt(rev Revision) (*Snapshot, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	switch {
	case rev < s.pos.Horizon:
		return nil, kverr.ErrCompacted
	case rev > s.pos.Rev:
		return nil, fmt.Errorf("%w: revision %d is in the future", kverr.ErrInvalidSnapshot, rev)
	}
	return s.pin(rev, deferred{}), nil
}

func (s *Store) pin(rev Revision, d deferred) *Snapshot {
	snap := &Snapshot{store: s, rev: rev, taken: s.opts.Now()}
	snap.deferred.Store(&d)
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
	clone := &Snapshot{store: p.store, rev: p.rev, taken: p.taken}
	pins.mu.Lock()
	defer pins.mu.Unlock()
	if d := p.deferred.Load(); d != nil {
		clone.deferred.Store(d)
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
	return s.viewAt(pos, deferred{}, func(v *View) error {
		// The transaction must begin before the check. A checkpoint frees a
		// snapshot's history only after the snapshot was released, so if the check
		// passes, this transaction still sees all of that history.
		v.readTx()
		d := p.deferred.Load()
		if d == nil || p.expired(s.opts.Now()) {
			return kverr.ErrInvalidSnapshot
		}
		v.deferred = *d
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
	p.deferred.Store(nil)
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

// limitOverlays ends the oldest snapshots that keep overlays in memory, until the rest
// keep no more than maxBytes. It does not count the current overlays, which stay anyway.
func (ps *pinSet) limitOverlays(current []*overlay, maxBytes int) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	var keepers []*Snapshot
	for p := range ps.open {
		if len(p.deferred.Load().overlays.published) > 0 {
			keepers = append(keepers, p)
		}
	}
	slices.SortFunc(keepers, func(a, b *Snapshot) int { return cmp.Compare(b.rev, a.rev) })
	counted := map[Revision]bool{}
	for _, o := range current {
		counted[o.rev] = true
	}
	bytes := 0
	for _, p := range keepers {
		for _, o := range p.deferred.Load().overlays.published {
			if !counted[o.rev] {
				counted[o.rev] = true
				bytes += o.size()
			}
		}
		if bytes > maxBytes {
			ps.release(p)
		}
	}
}
