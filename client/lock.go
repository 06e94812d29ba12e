package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"kvd/proto/obig/obigclient"
)

const (
	withdrawTimeout = time.Second // for cleaning up after a wait was given up

	// A request that was lost with its connection stays in the lock's queue until
	// the cluster or the node notices, and can be granted meanwhile.
	strayLifetime = 5 * time.Minute
	strayInterval = 250 * time.Millisecond
)

// Lock is a held lock: an ephemeral file whose value is the session's name.
type Lock struct {
	session *Session
	path    string
	token   int64
	ctx     context.Context // its cause is why the lock is no longer held
	end     context.CancelCauseFunc

	released  chan struct{} // closed when the claim is dropped
	interrupt func()        // ends the request under way; guarded by session.mu
}

// Lock waits until path can be created, first come first served, and holds it
// until Unlock or the end of the session. Locks are not reentrant: a second call
// for the same path waits like anyone else. If ctx ends, Lock leaves the queue.
func (s *Session) Lock(ctx context.Context, path string) (*Lock, error) {
	return s.lock(ctx, path, true)
}

// TryLock is Lock that fails with ErrCASMismatch instead of waiting.
func (s *Session) TryLock(ctx context.Context, path string) (*Lock, error) {
	return s.lock(ctx, path, false)
}

func (s *Session) lock(ctx context.Context, path string, wait bool) (*Lock, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()

	l := &Lock{session: s, path: path}
	err := l.stakeClaim(ctx, wait)
	if err == nil {
		if err = l.acquire(ctx, wait); err != nil {
			l.dropClaim()
		}
	}
	if ended := s.Err(); ended != nil {
		err = ended
	}
	if err != nil {
		return nil, failed("lock", path, err)
	}
	l.ctx, l.end = context.WithCancelCause(s.ctx)
	s.client.spawn(l.watchFile)
	return l, nil
}

// stakeClaim makes l the only one of its session to want the path, so that a
// file which bears the session's name can only be l's.
func (l *Lock) stakeClaim(ctx context.Context, wait bool) error {
	for {
		other := l.tryClaim()
		if other == nil {
			return nil
		}
		if !wait {
			return ErrCASMismatch
		}
		select {
		case <-other.released:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (l *Lock) tryClaim() (other *Lock) {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if other = s.claims[l.path]; other == nil {
		l.released, l.interrupt, s.claims[l.path] = make(chan struct{}), func() {}, l
	}
	return other
}

func (l *Lock) dropClaim() {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.claims[l.path] == l {
		delete(s.claims, l.path)
		close(l.released)
	}
}

func (l *Lock) acquire(ctx context.Context, wait bool) error {
	s := l.session
	for stray := int64(0); ; {
		node := s.client.current.Load()
		refusal := l.request(ctx, node, wait, stray)
		busy := errors.Is(refusal, ErrCASMismatch)
		err := ctx.Err()
		switch {
		case refusal == nil:
			return nil
		case errors.Is(refusal, ErrUnavailable), errors.Is(refusal, ErrOutcomeUnknown):
			s.client.spawn(func() { s.catchStray(l.path) })
			err = s.client.awaitNextLink(ctx, node, nil, refusal)
		case err == nil && !busy && !errors.Is(refusal, context.Canceled):
			return refusal
		}
		if err == nil {
			// An earlier request, whose answer was lost, may have been granted.
			stray, err = s.heldToken(ctx, l.path)
		}
		if err != nil {
			l.withdraw(node)
			return err
		}
		if busy && stray == 0 && !wait {
			return refusal
		}
	}
}

// request asks for the lock, or takes over the file of a stray grant. That must be
// written anew, because a node deletes a grant that it could not deliver.
func (l *Lock) request(ctx context.Context, node *link, wait bool, stray int64) error {
	s := l.session
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.mu.Lock()
	l.interrupt = cancel
	s.mu.Unlock()

	args := []obigclient.Arg{obigclient.Text("ELOCK"), obigclient.Text(l.path), obigclient.Text(s.name)}
	if !wait || stray != Missing {
		args = []obigclient.Arg{obigclient.Text("ESET"), obigclient.Text(l.path), obigclient.Int(stray), obigclient.Text(s.name)}
	}
	var stream *obigclient.Stream
	if err := s.sendAs(ctx, node, func() { stream = node.Open(obigclient.Drop, args...) }); err != nil {
		return err
	}
	defer stream.Close()
	reply, err := stream.Next(ctx)
	l.token = reply.Number
	return s.explain(ctx, err)
}

// heldToken is 0 unless the file at path is this session's.
func (s *Session) heldToken(ctx context.Context, path string) (int64, error) {
	file, err := s.client.Get(ctx, path)
	if errors.Is(err, ErrNotFound) || (err == nil && string(file.Value) != s.name) {
		return 0, nil
	}
	return file.CAS, err
}

// withdraw gives back a lock that was granted as its request to node was cancelled.
func (l *Lock) withdraw(node *link) {
	s := l.session
	ctx, cancel := context.WithTimeout(s.ctx, withdrawTimeout)
	defer cancel()
	// Once this has been through the log, so has the cancellation before it.
	_, err := node.Do(ctx, obigclient.Read, obigclient.Text("NOOP"))
	if err == nil {
		l.token, err = s.heldToken(ctx, l.path)
	}
	if err == nil && l.token != 0 {
		err = l.delete(ctx)
	}
	if err != nil {
		s.client.spawn(func() { s.catchStray(l.path) })
	}
}

// catchStray looks out for the grant of a lost request. It tells whoever waits for
// the lock in this session, who would otherwise wait for itself, or gives it back.
func (s *Session) catchStray(path string) {
	ctx, cancel := context.WithTimeout(s.ctx, strayLifetime)
	defer cancel()
	for sleep(ctx, strayInterval) == nil {
		token, err := s.heldToken(ctx, path)
		if token == 0 || err != nil {
			continue
		}
		stray := &Lock{session: s, path: path}
		if waiter := stray.tryClaim(); waiter != nil {
			s.mu.Lock()
			waiter.interrupt()
			s.mu.Unlock()
			continue
		}
		stray.token = token
		_ = stray.delete(ctx) // or in the next round
		stray.dropClaim()
	}
}

func (l *Lock) delete(ctx context.Context) error {
	if err := l.session.client.deleteSurely(ctx, l.path, l.token); !errors.Is(err, ErrCASMismatch) {
		return err
	}
	return nil
}

// watchFile ends the lock if someone deletes or overwrites its file.
func (l *Lock) watchFile() {
	c := l.session.client
	for from := l.token + 1; l.ctx.Err() == nil; {
		err := c.watch(l.ctx, l.path, from, func(Event) bool { return false })
		if errors.Is(err, ErrCompacted) {
			if from, err = l.checkUnchanged(); from > 0 {
				continue
			}
		}
		reason := "its file was deleted or overwritten"
		if err != nil {
			reason = "its file cannot be watched: " + err.Error()
		}
		l.end(fmt.Errorf("lock %w: %s", ErrLapsed, reason))
	}
	if errors.Is(context.Cause(l.ctx), ErrLapsed) {
		l.dropClaim()
	}
}

// checkUnchanged returns a revision to watch from, or 0 if the file has changed.
func (l *Lock) checkUnchanged() (int64, error) {
	rev, err := l.session.client.Rev(l.ctx)
	if err != nil {
		return 0, err
	}
	info, err := l.session.client.Stat(l.ctx, l.path)
	if info.CAS == l.token {
		return rev + 1, nil
	}
	if errors.Is(err, ErrNotFound) {
		err = nil
	}
	return 0, err
}

// Token is the fencing token: the CAS of the lock's file, greater than that of
// every earlier holder. A holder can stall and act after it has lost the lock, so
// have the guarded resource refuse tokens below the highest it has seen. For
// files, put OpCheck(path, token) in the same [Client.Txn] as the write.
func (l *Lock) Token() int64 { return l.token }

// Done is closed when the lock is lost or released.
func (l *Lock) Done() <-chan struct{} { return l.ctx.Done() }

// Err is nil while the lock is held, and then ErrLapsed or ErrClosed.
func (l *Lock) Err() error {
	if ended := l.session.Err(); ended != nil {
		l.end(ended)
	}
	return context.Cause(l.ctx)
}

// Unlock releases the lock, unless it has been lost. It never touches a later
// holder's file, and may be called again if it fails.
func (l *Lock) Unlock(ctx context.Context) error {
	l.end(ErrClosed)
	if err := l.delete(ctx); err != nil {
		return err
	}
	l.dropClaim()
	return nil
}
