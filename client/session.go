package client

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"kvd/internal/kverr"
	"kvd/proto/obig/obigclient"
)

const (
	// The cluster keeps a session for 6 s after a check-in arrives. The client's lease
	// is shorter and counts from when the check-in was sent, so the client always
	// gives a session up before the cluster does.
	sessionLease       = 5500 * time.Millisecond
	renewInterval      = 1500 * time.Millisecond
	renewRetryInterval = renewInterval / 10 // after a failure
	renewTimeout       = 2 * time.Second    // on one node
	sessionDir         = "/session/"
)

// Session is a sign of this process's life, which the client renews in the
// background on whichever node works. When it ends, the cluster deletes its
// ephemeral files and locks in one step. It is safe for concurrent use.
type Session struct {
	client  *Client
	name    string
	history *obigclient.History
	ctx     context.Context // bound to history; its cause is why the session ended
	end     context.CancelCauseFunc
	stopped chan struct{} // closed once keepAlive has sent its last check-in

	mu       sync.Mutex
	deadline time.Time        // the end of the lease
	expiry   *time.Timer      // ends the session at deadline, even if nobody calls Err
	claims   map[string]*Lock // the locks that are held or awaited, by path
}

// NewSession starts a session. ctx bounds only the start.
func (c *Client) NewSession(ctx context.Context) (*Session, error) {
	s := &Session{
		client:  c,
		name:    sessionName(),
		stopped: make(chan struct{}),
		claims:  map[string]*Lock{},
	}
	var l *link
	var from int64
	err := c.retry(ctx, func(next *link) error {
		l = next
		// The revision and the check-in share a link, and so a history.
		reply, err := l.Do(ctx, obigclient.Read, obigclient.Text("REV"))
		if err != nil {
			return err
		}
		from = reply.Number
		s.deadline, err = s.checkIn(ctx, l)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("start a session: %w", err)
	}
	s.history = l.History()
	s.ctx, s.end = context.WithCancelCause(s.history.Within(c.ctx))
	s.expiry = time.AfterFunc(time.Until(s.deadline), func() { _ = s.Err() })
	c.spawn(func() { s.keepAlive(l) })
	c.spawn(func() { s.watchFile(from + 1) })
	return s, nil
}

// sessionName returns a unique name that starts with the host and the process id,
// so that an operator can tell who holds a lock.
func sessionName() string {
	host, _ := os.Hostname()
	host, _, _ = strings.Cut(host, ".")
	host = strings.Map(func(r rune) rune {
		if ('a' <= r && r <= 'z') || ('0' <= r && r <= '9') {
			return r
		}
		return '-'
	}, strings.ToLower(host))
	return fmt.Sprintf("%s.%d.%s", host, os.Getpid(), strings.ToLower(rand.Text()[:12]))
}

// Name is the session's name under /session, and the value of its locks' files.
func (s *Session) Name() string { return s.name }

// Done is closed when the session ends. If renewals fail, that is before the
// cluster lets anyone else have its locks. A session never comes back.
func (s *Session) Done() <-chan struct{} { return s.ctx.Done() }

// Err is nil until the session ends, and then ErrLapsed or ErrClosed. If a restore of
// the cluster ended it, the error is ErrHistoryChanged as well as ErrLapsed.
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.errLocked()
}

// errLocked ends the session if its lease has run out, since the timer may fire late,
// or if its history has ended.
func (s *Session) errLocked() error {
	if err := s.history.Err(); err != nil {
		s.end(fmt.Errorf("session %w: %w", ErrLapsed, err))
	}
	if !time.Now().Before(s.deadline) {
		s.lapse("it could not be renewed in time")
	}
	return context.Cause(s.ctx)
}

// lapse ends the session with ErrLapsed, unless it has ended already.
func (s *Session) lapse(reason string) {
	s.end(fmt.Errorf("session %w: %s", ErrLapsed, reason))
}

// Close ends the session, which deletes its ephemeral files and frees its locks.
// It goes on for a second past the end of ctx, so it can be deferred. If it fails,
// they go when the session expires.
func (s *Session) Close(ctx context.Context) error {
	s.mu.Lock()
	s.end(ErrClosed)
	s.mu.Unlock()
	// A check-in that followed the delete would bring the session back.
	select {
	case <-s.stopped:
	case <-s.client.ctx.Done():
	}
	return cleanUp(ctx, func(ctx context.Context) error {
		return s.client.deleteIdempotent(ctx, sessionDir+s.name, Any)
	})
}

// Set is [Client.Set] of an ephemeral file, which is deleted when the session ends.
func (s *Session) Set(ctx context.Context, path string, cas int64, value []byte) (newCAS int64, err error) {
	err = s.client.retryWrite(ctx, len(path)+len(value), func(l *link) error {
		var call *obigclient.Call
		err := s.sendAs(ctx, l, func() {
			call = l.Start(obigclient.Write, obigclient.Text("ESET"),
				obigclient.Text(path), obigclient.Int(cas), obigclient.Bytes(value))
		})
		if err != nil {
			return err
		}
		reply, err := call.Wait(ctx)
		newCAS = reply.Number
		return s.explainNoSession(ctx, err)
	})
	return newCAS, failed("set", path, err)
}

// sendAs calls send, which must start one request on l without blocking, so that
// the request belongs to this session.
//
// A connection's session is whichever last checked in on it, and the sessions of a
// client share the connection. So sendAs sends a check-in first, and holds l.mu to
// keep other check-ins from coming between the two. It also holds s.mu, so that the
// check-in cannot follow the delete in Close and bring the session back.
func (s *Session) sendAs(ctx context.Context, l *link, send func()) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.errLocked(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	checkIn := s.sendCheckIn(l)
	defer checkIn.Close()
	send()
	return nil
}

// sendCheckIn starts a check-in. Closing the stream drops its reply, but does not
// undo it. The caller holds l.mu.
func (s *Session) sendCheckIn(l *link) *obigclient.Stream {
	return l.Open(obigclient.Drop,
		obigclient.Text("CHECKIN"), obigclient.Text(s.name), obigclient.Int(Any))
}

// explainNoSession finds out why a node saw no session behind a write: either the
// session is over, or the node refused the check-in and another may be tried. It
// returns any other error as it is.
func (s *Session) explainNoSession(ctx context.Context, err error) error {
	if !errors.Is(err, kverr.ErrNoSession) {
		return err
	}
	_, err = s.client.Stat(ctx, sessionDir+s.name)
	if ended := s.Err(); ended != nil {
		return ended
	}
	if errors.Is(err, ErrNotFound) {
		s.lapse("the cluster has ended it")
		return s.Err()
	}
	if err != nil {
		return err
	}
	return fmt.Errorf("%w: a node refused a check-in", ErrUnavailable)
}

// checkIn creates or renews the session, and returns the end of the new lease.
//
// The server holds back its reply to a check-in for half of the session's life,
// which is too long to wait. But it applies and refuses a connection's writes in
// order. So once a NOOP that was sent behind the check-in has succeeded, the
// check-in has either been applied or its refusal has arrived.
func (s *Session) checkIn(ctx context.Context, l *link) (time.Time, error) {
	deadline := time.Now().Add(sessionLease)
	l.mu.Lock()
	pending := s.sendCheckIn(l)
	l.mu.Unlock()
	_, err := l.Do(ctx, obigclient.Read, obigclient.Text("NOOP"))
	refusal := pending.Close()
	if refusal != nil {
		err = refusal
	}
	if errors.Is(err, ErrOutcomeUnknown) {
		// Checking in twice does no harm.
		err = fmt.Errorf("%w: %s did not confirm a check-in", ErrUnavailable, l.Addr())
	}
	return deadline, err
}

// keepAlive renews the session until it ends: at intervals, and at once after a
// failover. l is the link of the first check-in.
func (s *Session) keepAlive(l *link) {
	defer close(s.stopped)
	defer s.expiry.Stop()
	pause := renewInterval
	for {
		select {
		case <-time.After(pause):
		case <-l.replaced:
		case <-s.ctx.Done():
		}
		// A check-in would silently bring an expired session back, without its files, or
		// start it in another history. The check covers only a link that was chosen before.
		l = s.client.current.Load()
		if s.Err() != nil {
			return
		}
		ctx, cancel := context.WithTimeout(s.ctx, renewTimeout)
		deadline, err := s.checkIn(ctx, l)
		cancel()
		if err == nil {
			s.extend(deadline)
			pause = renewInterval
			continue
		}
		pause = renewRetryInterval
		if errors.Is(err, context.DeadlineExceeded) {
			l.MarkUnhealthy()
		}
	}
}

// extend moves the end of the lease to deadline, unless the lease has run out meanwhile.
func (s *Session) extend(deadline time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().Before(s.deadline) {
		s.deadline = deadline
		s.expiry.Reset(time.Until(deadline))
	}
}

// watchFile ends the session if someone deletes its file, which the lease cannot show.
func (s *Session) watchFile(from int64) {
	untilDeleted := func(event Event) bool { return !event.Deleted }
	err := s.client.watch(s.ctx, sessionDir+s.name, from, untilDeleted)
	if s.Err() != nil {
		return
	}
	if err != nil {
		s.lapse("its file cannot be watched: " + err.Error())
		return
	}
	s.lapse("its file was deleted")
}
