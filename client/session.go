package client

import (
	"cmp"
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
	// The cluster keeps a session for 6 s after a check-in arrives. The lease is
	// counted from when it was sent, and is shorter, so it runs out first.
	sessionLease  = 5500 * time.Millisecond
	renewInterval = 1500 * time.Millisecond
	renewTimeout  = 2 * time.Second // on one node
	sessionDir    = "/session/"
)

// Session is a sign of this process's life, which the client renews in the
// background on whichever node works. When it ends, the cluster deletes its
// ephemeral files and locks in one step. It is safe for concurrent use.
type Session struct {
	client  *Client
	name    string
	ctx     context.Context // its cause is why the session ended
	end     context.CancelCauseFunc
	stopped chan struct{} // no more check-ins will be sent

	mu       sync.Mutex
	deadline time.Time
	expiry   *time.Timer
	claims   map[string]*Lock // the locks that are held or awaited
}

// NewSession starts a session. ctx bounds only the start.
func (c *Client) NewSession(ctx context.Context) (*Session, error) {
	s := &Session{client: c, name: sessionName(), stopped: make(chan struct{}), claims: map[string]*Lock{}}
	from, err := c.Rev(ctx)
	if err != nil {
		return nil, err
	}
	var l *link
	err = c.retry(ctx, func(next *link) (err error) {
		l = next
		s.deadline, err = s.checkIn(ctx, l)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("start a session: %w", err)
	}
	s.ctx, s.end = context.WithCancelCause(c.ctx)
	s.expiry = time.AfterFunc(time.Until(s.deadline), func() { _ = s.Err() })
	c.spawn(func() { s.keepAlive(l) })
	c.spawn(func() { s.watchFile(from + 1) })
	return s, nil
}

// sessionName tells an operator who holds a lock.
func sessionName() string {
	host, _ := os.Hostname()
	host, _, _ = strings.Cut(host, ".")
	host = strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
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

// Err is nil until the session ends, and then ErrLapsed or ErrClosed.
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.errLocked()
}

func (s *Session) errLocked() error {
	if !time.Now().Before(s.deadline) {
		s.lapse("it could not be renewed in time")
	}
	return context.Cause(s.ctx)
}

func (s *Session) lapse(reason string) {
	s.end(fmt.Errorf("session %w: %s", ErrLapsed, reason))
}

// Close ends the session, which deletes its ephemeral files and frees its locks.
// If it fails, they go when the session expires.
func (s *Session) Close(ctx context.Context) error {
	s.mu.Lock()
	s.end(ErrClosed)
	s.mu.Unlock()
	select {
	case <-s.stopped:
	case <-s.client.ctx.Done():
	}
	return s.client.deleteSurely(ctx, sessionDir+s.name, Any)
}

// deleteSurely is for a delete that does no harm if it happens twice.
func (c *Client) deleteSurely(ctx context.Context, path string, cas int64) error {
	_, err := c.do(ctx, obigclient.Read, obigclient.Text("DEL"), obigclient.Text(path), obigclient.Int(cas))
	if errors.Is(err, ErrOutcomeUnknown) {
		return c.Delete(ctx, path, cas)
	}
	return failed("delete", path, err)
}

// Set is [Client.Set] of an ephemeral file, which is deleted when the session ends.
func (s *Session) Set(ctx context.Context, path string, cas int64, value []byte) (newCAS int64, err error) {
	err = s.client.retry(ctx, func(l *link) error {
		var call *obigclient.Call
		err := s.sendAs(ctx, l, func() {
			call = l.Start(obigclient.Write, obigclient.Text("ESET"), obigclient.Text(path), obigclient.Int(cas), obigclient.Bytes(value))
		})
		if err != nil {
			return err
		}
		reply, err := call.Wait(ctx)
		newCAS = reply.Number
		return s.explain(ctx, err)
	})
	return newCAS, failed("set", path, err)
}

// sendAs runs send while s is the session of the link, which is whichever last
// checked in on it. It holds s.mu so that no check-in can follow Close's delete.
func (s *Session) sendAs(ctx context.Context, l *link, send func()) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := cmp.Or(s.errLocked(), ctx.Err()); err != nil {
		return err
	}
	defer s.sendCheckIn(l).Close()
	send()
	return nil
}

// sendCheckIn needs l.mu.
func (s *Session) sendCheckIn(l *link) *obigclient.Stream {
	return l.Open(obigclient.Drop, obigclient.Text("CHECKIN"), obigclient.Text(s.name), obigclient.Int(Any))
}

// explain finds out why a node saw no session behind a write.
func (s *Session) explain(ctx context.Context, err error) error {
	if !errors.Is(err, kverr.ErrNoSession) {
		return err
	}
	if _, err = s.client.Stat(ctx, sessionDir+s.name); errors.Is(err, ErrNotFound) {
		s.lapse("the cluster has ended it")
		return s.Err()
	}
	return cmp.Or(err, fmt.Errorf("%w: a node refused a check-in", ErrUnavailable))
}

// checkIn returns the end of the new lease. The server holds back its reply to a
// check-in for half of the session's life, so the proof is a NOOP sent behind it:
// writes are applied and refused in order.
func (s *Session) checkIn(ctx context.Context, l *link) (time.Time, error) {
	deadline := time.Now().Add(sessionLease)
	l.mu.Lock()
	held := s.sendCheckIn(l)
	l.mu.Unlock()
	_, err := l.Do(ctx, obigclient.Read, obigclient.Text("NOOP"))
	if refusal := held.Close(); refusal != nil {
		err = refusal
	}
	if errors.Is(err, ErrOutcomeUnknown) {
		err = fmt.Errorf("%w: %s did not confirm a check-in", ErrUnavailable, l.Addr())
	}
	return deadline, err
}

func (s *Session) keepAlive(l *link) {
	defer close(s.stopped)
	defer s.expiry.Stop()
	for pause := renewInterval; ; {
		select {
		case <-time.After(pause):
		case <-l.replaced:
		case <-s.ctx.Done():
		}
		// A check-in would silently bring an expired session back, without its files.
		if s.Err() != nil {
			return
		}
		l = s.client.current.Load()
		ctx, cancel := context.WithTimeout(s.ctx, renewTimeout)
		deadline, err := s.checkIn(ctx, l)
		cancel()
		if pause = renewInterval; err == nil {
			s.extend(deadline)
			continue
		}
		pause /= 10
		if errors.Is(err, context.DeadlineExceeded) {
			l.MarkUnhealthy()
		}
	}
}

func (s *Session) extend(deadline time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Now().Before(s.deadline) {
		s.deadline = deadline
		s.expiry.Reset(time.Until(deadline))
	}
}

// watchFile notices an end that the lease cannot: someone deleted the session.
func (s *Session) watchFile(from int64) {
	if err := s.client.watch(s.ctx, sessionDir+s.name, from, func(event Event) bool { return !event.Deleted }); err != nil {
		s.lapse("its file cannot be watched: " + err.Error())
	}
	s.lapse("its file was deleted")
}
