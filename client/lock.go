package client

import (
	"context"
	"errors"
	"fmt"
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
