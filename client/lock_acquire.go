package client

import (
	"context"
	"errors"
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
