package client_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"kvd/client"
	"kvd/internal/testutil"
)

func newSession(t *testing.T, c *client.Client) *client.Session {
	t.Helper()
	session, err := c.NewSession(t.Context())
	testutil.Must(t, err)
	return session
}

func mustLock(t *testing.T, session *client.Session, path string) *client.Lock {
	t.Helper()
	lock, err := session.Lock(t.Context(), path)
	testutil.Must(t, err)
	return lock
}

func TestCutOffHolderKnowsBeforeTheNextGetsTheLock(t *testing.T) {
	t.Parallel()
	node := ownNode(t)
	only := newRelay(t, node)
	session := newSession(t, dial(t, only.addr()))
	held := mustLock(t, session, "/lock")
	only.freeze()

	next := mustLock(t, newSession(t, dial(t, node)), "/lock")
	select {
	case <-held.Done():
	default:
		t.Fatal("two holders")
	}
	wantError(t, held.Err(), client.ErrLapsed)
	wantError(t, errOf(session.Set(t.Context(), "/file", client.Any, nil)), client.ErrLapsed)
	if next.Token() <= held.Token() {
		t.Errorf("token %d follows %d", next.Token(), held.Token())
	}
}

func TestSessionsOfOneClientOwnTheirFiles(t *testing.T) {
	t.Parallel()
	c, ctx := dial(t, ownNode(t)), t.Context()
	closed, deleted := newSession(t, c), newSession(t, c)
	testutil.Must(t, errOf(closed.Set(ctx, "/of/closed", client.Any, nil)))
	testutil.Must(t, errOf(deleted.Set(ctx, "/of/deleted", client.Any, nil)))

	testutil.Must(t, closed.Close(ctx))
	wantError(t, closed.Err(), client.ErrClosed)
	if names, err := c.List(ctx, "/of"); err != nil || len(names) != 1 || names[0] != "deleted" {
		t.Fatalf("left: %v, %v", names, err)
	}
	testutil.Must(t, c.Delete(ctx, "/session/"+deleted.Name(), client.Any))
	<-deleted.Done()
	wantError(t, deleted.Err(), client.ErrLapsed)
}

func TestLockHasOneHolderAndRisingTokens(t *testing.T) {
	t.Parallel()
	node := ownNode(t)
	var holders, lastToken atomic.Int64
	var contenders sync.WaitGroup
	contend := func(session *client.Session) {
		for range 5 {
			lock, err := session.Lock(t.Context(), "/lock")
			if err != nil {
				t.Error(err)
				return
			}
			if holders.Add(1) != 1 || lastToken.Swap(lock.Token()) >= lock.Token() {
				t.Error("two holders, or a token that did not rise")
			}
			_, err = session.Set(t.Context(), "/work", client.Any, nil)
			holders.Add(-1)
			lockErr := lock.Err()
			unlockErr := lock.Unlock(t.Context())
			if err := errors.Join(err, lockErr, unlockErr); err != nil {
				t.Error(err)
			}
		}
	}
	for range 2 {
		c := dial(t, node)
		for range 2 {
			session := newSession(t, c)
			contenders.Go(func() { contend(session) })
			contenders.Go(func() { contend(session) })
		}
	}
	contenders.Wait()
}

func TestLockWhoseFileIsTakenLapsesAndLeavesItAlone(t *testing.T) {
	t.Parallel()
	c, ctx := dial(t, ownNode(t)), t.Context()
	session := newSession(t, c)
	lock := mustLock(t, session, "/lock")
	wantError(t, errOf(session.TryLock(ctx, "/lock")), client.ErrCASMismatch)
	wantError(t, errOf(newSession(t, c).TryLock(ctx, "/lock")), client.ErrCASMismatch)

	set(t, c, "/lock", "taken")
	<-lock.Done()
	wantError(t, lock.Err(), client.ErrLapsed)
	testutil.Must(t, session.Err())
	testutil.Must(t, lock.Unlock(ctx))
	testutil.Must(t, errOf(c.Get(ctx, "/lock")))
}

// queued is a wait for a lock through a relay, with the node itself to fall back on.
type queued struct {
	relay  *relay
	holder *client.Lock
	other  *client.Session // the holder's
	giveUp func()
	result chan error
}

func queueForLock(t *testing.T) queued {
	node := ownNode(t)
	q := queued{relay: newRelay(t, node), other: newSession(t, dial(t, node)), result: make(chan error, 1)}
	q.holder = mustLock(t, q.other, "/lock")
	session := newSession(t, dial(t, q.relay.addr(), node))
	ctx, cancel := context.WithCancel(t.Context())
	q.giveUp = cancel
	go func() { q.result <- errOf(session.Lock(ctx, "/lock")) }()
	q.relay.awaitRequest(t, "ELOCK", 1)
	return q
}

func TestWaiterThatGivesUpLeavesTheQueue(t *testing.T) {
	t.Parallel()
	q := queueForLock(t)
	q.giveUp()
	wantError(t, <-q.result, context.Canceled)
	testutil.Must(t, q.holder.Unlock(t.Context()))
	testutil.Must(t, errOf(q.other.TryLock(t.Context(), "/lock")))
}

func TestWaiterGetsTheLockThatItsLostRequestWasGranted(t *testing.T) {
	t.Parallel()
	q := queueForLock(t)
	q.relay.crash()
	testutil.Must(t, q.holder.Unlock(t.Context()))
	testutil.Must(t, <-q.result)
	wantError(t, errOf(q.other.TryLock(t.Context(), "/lock")), client.ErrCASMismatch)
}

func TestGrantToALostRequestThatNobodyAwaitsIsGivenBack(t *testing.T) {
	t.Parallel()
	q := queueForLock(t)
	q.relay.crash()
	q.giveUp()
	wantError(t, <-q.result, context.Canceled)
	testutil.Must(t, q.holder.Unlock(t.Context()))
	mustLock(t, q.other, "/lock")
}

func endedContext(t *testing.T) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	return ctx
}

func TestUnlockAndCloseWorkOnceTheirContextHasEnded(t *testing.T) {
	t.Parallel()
	c, ctx := dial(t, ownNode(t)), t.Context()
	session := newSession(t, c)
	testutil.Must(t, mustLock(t, session, "/lock").Unlock(endedContext(t)))
	wantError(t, errOf(c.Get(ctx, "/lock")), client.ErrNotFound)

	testutil.Must(t, errOf(session.TryLock(ctx, "/lock")))
	testutil.Must(t, session.Close(endedContext(t)))
	wantError(t, errOf(c.Get(ctx, "/lock")), client.ErrNotFound)
}

func TestFailedUnlockGoesOnInTheBackground(t *testing.T) {
	t.Parallel()
	node := ownNode(t)
	first := newRelay(t, node)
	session := newSession(t, dial(t, first.addr(), node))
	lock := mustLock(t, session, "/lock")
	first.freeze()
	_ = lock.Unlock(endedContext(t)) // fails, unless the client has found the other node already
	first.crash()
	ctx, cancel := context.WithTimeout(t.Context(), testutil.Patience)
	defer cancel()
	testutil.Must(t, errOf(newSession(t, dial(t, node)).Lock(ctx, "/lock")))
	testutil.Must(t, session.Err())
}
