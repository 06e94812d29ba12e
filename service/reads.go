package service

import (
	"kvd/store"
	"kvd/store/tree"
	"kvd/watch"
)

// Linearize calls done once View and Pin show every write that was acknowledged
// on any node before the call, or with ErrUnavailable.
func (s *Service) Linearize(done func(error)) {
	if s.cfg.LocalReads {
		done(nil)
		return
	}
	s.node.Linearize(done)
}

// View calls read with this node's newest state.
func (s *Service) View(read func(*store.View) error) error { return s.node.Store().View(read) }

// Rev returns this node's newest revision.
func (s *Service) Rev() store.Revision { return s.node.Store().Position().Rev }

// Pin returns a snapshot of this node's newest state.
func (s *Service) Pin() *store.Snapshot { return s.node.Store().Pin() }

// PinAt returns a snapshot of a revision that AtRevision has seen, or ErrCompacted.
func (s *Service) PinAt(rev store.Revision) (*store.Snapshot, error) {
	return s.node.Store().PinAt(rev)
}

// AtRevision calls done once this node has reached rev, or with ErrUnavailable
// if it is cut off first. After cancel, done may not be called. While a wait is
// only a little ahead, the revision advances by itself once a second.
func (s *Service) AtRevision(rev store.Revision, done func(error)) (cancel func()) {
	if rev > s.Rev() {
		s.node.ExpectCommits()
	}
	return s.hub.AtRevision(rev, done)
}

// Watch follows the changes that match glob, from a revision on, past or future.
// With from 0 it starts at a linearizable point, and blocks until it has found
// one. For files and then changes, Pin and watch from the revision after.
//
// Call Poll once to begin, and again after each wake, which must not block.
func (s *Service) Watch(glob *tree.Glob, from store.Revision, wake func()) (*watch.Watcher, error) {
	if s.cutOff.Load() {
		return nil, errCutOff
	}
	if from == 0 && !s.cfg.LocalReads {
		if err := s.node.Confirm(s.ctx); err != nil {
			return nil, errCutOff
		}
	}
	s.node.ExpectCommits()
	return s.hub.Watch(glob, from, wake)
}
