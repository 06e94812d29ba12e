package client

import (
	"context"
	"errors"
	"time"

	"kvd/proto/obig/obigclient"
)

// Taking a lock is one request, and most of this file is for when its answer is lost.
//
// A request that was lost with its connection stays in the lock's queue until the
// cluster or the node notices, and it can be granted meanwhile. Such a grant is an
// orphan: the lock's file exists and holds the session's name, but no caller knows.
// The session is alive, so the cluster would never delete that file, and every
// waiter would wait for ever, the session's own included.
//
// Three rules deal with orphans. Only one Lock of a session claims a path at a time,
// so a file that holds the session's name is either that Lock's or an orphan. A Lock
// whose request failed looks for such a file and adopts it. And after a lost request,
// resolveOrphans keeps looking in the background, since the grant may come much later.

const (
	orphanLifetime     = 5 * time.Minute // how long a lost request is expected to stay queued
	orphanPollInterval = 250 * time.Millisecond
)

// claim makes l the only Lock of its session that holds or awaits the path. If
// there is another, it waits for that one, or without wait fails with ErrCASMismatch.
func (l *Lock) claim(ctx context.Context, wait bool) error {
	for {
		other := l.tryClaim()
		if other == nil {
			return nil
		}
		if !wait {
			return ErrCASMismatch
		}
		select {
		case <-other.unclaimed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// tryClaim claims the path and returns nil, or returns the Lock that has the claim.
func (l *Lock) tryClaim() (other *Lock) {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if other := s.claims[l.path]; other != nil {
		return other
	}
	l.unclaimed = make(chan struct{})
	l.interrupt = func() {}
	s.claims[l.path] = l
	return nil
}

// dropClaim lets the session's next Lock claim the path. It may be called twice.
func (l *Lock) dropClaim() {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.claims[l.path] == l {
		delete(s.claims, l.path)
		close(l.unclaimed)
	}
}

// acquire asks the cluster for the lock, on one node after another if need be,
// and sets l.token. The caller has the claim.
func (l *Lock) acquire(ctx context.Context, wait bool) error {
	s := l.session
	var orphan int64 // the token of an orphan to adopt, or 0
	for {
		via := s.client.current.Load()
		failure := l.request(ctx, via, wait, orphan)
		if failure == nil {
			return nil
		}
		busy := errors.Is(failure, ErrCASMismatch)
		lost := errors.Is(failure, ErrUnavailable) || errors.Is(failure, ErrOutcomeUnknown)
		interrupted := errors.Is(failure, context.Canceled) // by resolveOrphans, if ctx is alive

		err := ctx.Err()
		switch {
		case lost:
			s.client.spawn(func() { s.resolveOrphans(l.path) })
			err = s.client.awaitNextLink(ctx, via, nil, failure)
		case err == nil && !busy && !interrupted:
			return failure
		}
		if err == nil {
			orphan, err = s.heldToken(ctx, l.path)
		}
		if err != nil {
			l.withdraw(via)
			return err
		}
		if busy && orphan == 0 && !wait {
			return failure
		}
	}
}

// request makes one attempt at the lock. With wait it joins the lock's queue, and
// without it only tries to create the file. Given an orphan's token, it adopts that
// file by writing it anew, because a node deletes a grant that it could not deliver.
func (l *Lock) request(ctx context.Context, via *link, wait bool, orphan int64) error {
	s := l.session
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.mu.Lock()
	l.interrupt = cancel
	s.mu.Unlock()

	path := obigclient.Text(l.path)
	value := obigclient.Text(s.name)
	args := []obigclient.Arg{obigclient.Text("ELOCK"), path, value}
	if !wait || orphan != Missing {
		args = []obigclient.Arg{obigclient.Text("ESET"), path, obigclient.Int(orphan), value}
	}
	// The request is a stream so that closing it takes it out of the queue.
	var stream *obigclient.Stream
	err := s.sendAs(ctx, via, func() { stream = via.Open(obigclient.Drop, args...) })
	if err != nil {
		return err
	}
	defer stream.Close()
	reply, err := stream.Next(ctx)
	l.token = reply.Number
	return s.explainNoSession(ctx, err)
}

// heldToken returns the CAS of the file at path if it holds this session's name,
// and otherwise 0.
func (s *Session) heldToken(ctx context.Context, path string) (int64, error) {
	file, err := s.client.Get(ctx, path)
	if errors.Is(err, ErrNotFound) || (err == nil && string(file.Value) != s.name) {
		return 0, nil
	}
	return file.CAS, err
}

// withdraw cleans up after a request that was cancelled, and may have been granted
// just before. If it cannot make sure in time, it leaves that to resolveOrphans.
func (l *Lock) withdraw(via *link) {
	s := l.session
	ctx, cancel := context.WithTimeout(s.ctx, cleanupTimeout)
	defer cancel()
	if err := l.deleteIfGranted(ctx, via); err != nil {
		s.client.spawn(func() { s.resolveOrphans(l.path) })
	}
}

// deleteIfGranted releases the lock if the request that was cancelled on via got it.
func (l *Lock) deleteIfGranted(ctx context.Context, via *link) error {
	// Once this NOOP has been through the log, so has the cancellation before it.
	_, err := via.Do(ctx, obigclient.Read, obigclient.Text("NOOP"))
	if err != nil {
		return err
	}
	l.token, err = l.session.heldToken(ctx, l.path)
	if err != nil || l.token == 0 {
		return err
	}
	return l.deleteFile(ctx)
}

// resolveOrphans polls path for as long as a lost request might be granted. When
// the file is this session's and a Lock has the claim, it interrupts that Lock's
// request, if one is under way, so that acquire adopts the file. When no Lock has
// the claim, it deletes the file.
func (s *Session) resolveOrphans(path string) {
	ctx, cancel := context.WithTimeout(s.ctx, orphanLifetime)
	defer cancel()
	for {
		if err := sleepJittered(ctx, orphanPollInterval); err != nil {
			return
		}
		token, err := s.heldToken(ctx, path)
		if token == 0 || err != nil {
			continue
		}
		orphan := &Lock{session: s, path: path, token: token}
		claimant := orphan.tryClaim()
		if claimant != nil {
			s.mu.Lock()
			claimant.interrupt()
			s.mu.Unlock()
			continue
		}
		_ = orphan.deleteFile(ctx) // the next round tries again
		orphan.dropClaim()
	}
}
