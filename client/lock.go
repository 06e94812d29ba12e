package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
)

// Lock is a held lock: an ephemeral file whose value is the session's name.
type Lock struct {
	session *Session
	path    string
	token   int64
	ctx     context.Context // its cause is why the lock is no longer held
	end     context.CancelCauseFunc

	unclaimed chan struct{} // closed when the Lock drops its claim on the path
	interrupt func()        // ends the request under way; guarded by session.mu
	retryOnce sync.Once     // starts retryUnlock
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
	stop := context.AfterFunc(s.ctx, cancel) // the wait also ends with the session
	defer stop()

	l := &Lock{session: s, path: path}
	err := l.claim(ctx, wait)
	if err == nil {
		err = l.acquire(ctx, wait)
		if err != nil {
			l.dropClaim()
		}
	}
	// The end of the session voids a grant, and is the real cause of a cancellation.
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

// deleteFile deletes the lock's file. A file that is gone, or is a later holder's, is no error.
// In another history the token could be anyone's, so nothing is deleted there.
func (l *Lock) deleteFile(ctx context.Context) error {
	ctx = l.session.history.Within(ctx)
	err := l.session.client.deleteIdempotent(ctx, l.path, l.token)
	if errors.Is(err, ErrCASMismatch) || errors.Is(err, ErrHistoryChanged) {
		return nil
	}
	return err
}

// watchFile ends the lock if someone deletes or overwrites its file.
func (l *Lock) watchFile() {
	stopAtFirst := func(Event) bool { return false }
	from := l.token + 1
	for l.ctx.Err() == nil {
		err := l.session.client.watch(l.ctx, l.path, from, stopAtFirst)
		if errors.Is(err, ErrCompacted) {
			from, err = l.checkUnchanged()
			if from > 0 {
				continue
			}
		}
		if l.Err() != nil {
			break // it was released, or has ended with its session
		}
		reason := "its file was deleted or overwritten"
		if err != nil {
			reason = "its file cannot be watched: " + err.Error()
		}
		l.end(fmt.Errorf("lock %w: %s", ErrLapsed, reason))
	}
	// A lock that is being released keeps its claim until Unlock has deleted the file.
	if errors.Is(context.Cause(l.ctx), ErrLapsed) {
		l.dropClaim()
	}
}

// checkUnchanged stands in for the history that a watch could not get. It returns a
// revision to watch from if the file is still this lock's, and otherwise 0. It reads
// the revision before the file, so that no change can fall between the two.
func (l *Lock) checkUnchanged() (int64, error) {
	rev, err := l.session.client.readRevision(l.ctx)
	if err != nil {
		return 0, err
	}
	info, err := l.session.client.Stat(l.ctx, l.path)
	if info.CAS == l.token {
		return rev.number + 1, nil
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
// holder's file, and may be called again. It goes on for a second past the end of ctx,
// so it can be deferred. If it fails, the client keeps trying until the session ends.
func (l *Lock) Unlock(ctx context.Context) error {
	l.end(ErrClosed)
	if err := cleanUp(ctx, l.deleteFile); err != nil {
		l.retryOnce.Do(func() { l.session.client.spawn(l.retryUnlock) })
		return err
	}
	l.dropClaim()
	return nil
}

// retryUnlock deletes the file after a failed Unlock. The session is still being renewed,
// so nothing else would.
func (l *Lock) retryUnlock() {
	ctx := l.session.ctx
	for {
		if err := sleepJittered(ctx, orphanPollInterval); err != nil {
			return
		}
		err := l.deleteFile(ctx)
		if err == nil {
			l.dropClaim()
			return
		}
	}
}
