package service

import (
	"kvd/store"
	"kvd/store/tree"
)

// State is the store as one request may read it now: the node's newest state, a
// past revision, or a snapshot. A Reader gives one out when the node has caught
// up far enough. It holds nothing, and needs no release.
//
// The newest state moves on between two calls. To read it twice, Pin it.
type State struct {
	reader   Reader
	rev      store.Revision  // 0 unless it is a past revision
	snapshot *store.Snapshot // nil unless it is a snapshot
}

// Latest gives done a state with every write that was acknowledged, on any node,
// before the call. Without a quorum it fails with ErrUnavailable.
func (r Reader) Latest(done func(State, error)) {
	r.service.linearize(func(err error) { done(r.Local(), err) })
}

// Local returns this node's newest state, which needs no quorum and may be stale.
func (r Reader) Local() State { return State{reader: r} }

// AtSnapshot returns the state of a snapshot from State.Pin, which stays the caller's.
func (r Reader) AtSnapshot(snapshot *store.Snapshot) State {
	return State{reader: r, snapshot: snapshot}
}

// AtRevision gives done the state as of rev, which is at least 1. If rev is in the
// future, req waits for it, and fails with ErrUnavailable if the node is cut off for
// Config.OutageWait. While a wait is only a little ahead, the revision advances by
// itself once a second. Once req has ended, done may never be called.
//
// If rev has left the history, reading the state fails with ErrCompacted.
func (r Reader) AtRevision(req Request, rev store.Revision, done func(State, error)) {
	s := r.service
	state := State{reader: r, rev: rev}
	if rev <= s.revision() {
		done(state, nil)
		return
	}
	// Most often the revision exists and has only not reached this node yet. Catching
	// up first keeps such a request from counting against the limit on waiting ones.
	// Without a quorum it waits like any other.
	s.linearize(func(error) {
		if rev <= s.revision() {
			done(state, nil)
			return
		}
		if err := req.Wait(); err != nil {
			done(state, err)
			return
		}
		r.awaitRevision(req, rev, func(err error) { done(state, err) })
	})
}

func (r Reader) awaitRevision(req Request, rev store.Revision, done func(error)) {
	retry := func() { r.awaitRevision(req, rev, done) }
	r.service.node.ExpectCommits()
	cancel := r.service.hub.AtRevision(rev, func(err error) {
		waitsOn := r.service.retryAfterOutage(req, err, retry)
		if waitsOn {
			return
		}
		if err == nil {
			err = r.Recheck()
		}
		done(err)
	})
	req.OnEnd(cancel)
}

// linearize calls done once the node's store has every write that was acknowledged
// anywhere before the call.
func (s *Service) linearize(done func(error)) {
	if s.cfg.LocalReads {
		done(nil)
		return
	}
	s.node.Linearize(done)
}

// revision returns this node's newest revision.
func (s *Service) revision() store.Revision { return s.node.Store().Position().Rev }

// Rev returns the state's revision.
func (s State) Rev() store.Revision {
	switch {
	case s.snapshot != nil:
		return s.snapshot.Rev()
	case s.rev != 0:
		return s.rev
	}
	return s.reader.service.revision()
}

// Pin returns a snapshot of the state, for the caller to release. It can fail only
// for a past revision.
func (s State) Pin() (*store.Snapshot, error) {
	st := s.reader.service.node.Store()
	switch {
	case s.snapshot != nil:
		return s.snapshot.Clone(), nil
	case s.rev != 0:
		return st.PinAt(s.rev)
	}
	return st.Pin(), nil
}

// View calls read with a view of the state, which is how tables are read. Writes
// wait for read, so it must be short and must not block.
func (s State) View(read func(*store.View) error) error {
	switch {
	case s.snapshot != nil:
		return s.snapshot.View(read)
	case s.rev == 0:
		return s.reader.service.node.Store().View(read)
	}
	snapshot, err := s.Pin()
	if err != nil {
		return err
	}
	defer snapshot.Release()
	return snapshot.View(read)
}

// ReplacedBytes returns about the size of the files that ops would overwrite or delete.
func (s State) ReplacedBytes(ops []tree.Op) (size int) {
	_ = s.View(func(v *store.View) error { // without a view it is 0
		for i := range ops {
			size += ops[i].ReplacedBytes(v)
		}
		return nil
	})
	return size
}

// Get shows the file at path, and returns the revision at which it looked. A
// missing file has the revision tree.Missing. For a directory or a bad path it
// shows nothing and fails. show runs inside a view, and must copy what it keeps.
func (s State) Get(path string, show func(tree.File)) (rev store.Revision, err error) {
	err = s.View(func(v *store.View) error {
		file, err := tree.Get(v, path)
		if err != nil {
			return err
		}
		rev = v.Rev()
		show(file)
		return nil
	})
	return rev, err
}
