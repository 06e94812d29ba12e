package netaddr

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	// refreshWait is how long Resolve waits for a lookup if it has an earlier answer.
	refreshWait = 250 * time.Millisecond
	// answerAge is how long an answer is used before it is looked up again.
	answerAge = time.Second
	// The pause after a failed lookup doubles from the first of these to the second.
	firstLookupPause = 100 * time.Millisecond
	lastLookupPause  = 5 * time.Second
)

// Resolver looks hosts up apart from dialling them. When the first name server is
// silent, every lookup takes 5 s or more, which must neither count against the time that
// a node has to answer nor be spent again at each connection. And a node that is down is
// dialled ten times a second, which must not flood the name servers.
//
// A lookup outlives the call that began it, and is bounded by the system's own timeouts.
// A Resolver is safe for concurrent use.
type Resolver struct {
	// KeepGoneNames keeps a host's last answer even once its name no longer exists. It
	// suits callers that check who answers, and must be set before the first lookup.
	KeepGoneNames bool

	lookup  func(ctx context.Context, host string) ([]string, error)
	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex
	hosts map[string]*hostState
}

// hostState is guarded by Resolver.mu.
type hostState struct {
	ips     []string      // the latest answer, if there is one
	err     error         // of the latest lookup
	ended   chan struct{} // closed when the latest lookup has ended
	running bool
	next    time.Time     // when the next lookup may start
	pause   time.Duration // that followed the latest lookup, if it failed
}

// NewResolver returns a resolver that must be closed. lookup is
// net.DefaultResolver.LookupHost, or behaves like it.
func NewResolver(lookup func(ctx context.Context, host string) ([]string, error)) *Resolver {
	r := &Resolver{lookup: lookup, hosts: map[string]*hostState{}}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Close ends the lookups that are running.
func (r *Resolver) Close() {
	r.mu.Lock()
	r.cancel()
	r.mu.Unlock()
	r.running.Wait()
}

// Resolve looks up the host of a HOST:PORT. While the name servers are slow or fail, it
// gives their last answer, unless they say that the host does not exist (see KeepGoneNames).
func (r *Resolver) Resolve(ctx context.Context, hostport string) (Endpoint, error) {
	host, port, err := net.SplitHostPort(hostport)
	if err != nil {
		return Endpoint{}, err
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return Endpoint{host: host, port: port, ips: []string{host}}, nil
	}
	ended, known, err := r.refresh(host)
	if err != nil {
		return Endpoint{}, err
	}
	var useKnown <-chan time.Time
	if known {
		useKnown = time.After(refreshWait)
	}
	select {
	case <-ended:
	case <-useKnown:
	case <-ctx.Done():
		return Endpoint{}, fmt.Errorf("lookup %s: %w", host, ctx.Err())
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	state := r.hosts[host]
	if len(state.ips) == 0 {
		return Endpoint{}, state.err
	}
	return Endpoint{host: host, port: port, ips: state.ips}, nil
}

// refresh starts a lookup of host if one is due. It returns a channel that is closed
// when the latest has ended, and whether there is an earlier answer.
func (r *Resolver) refresh(host string) (ended <-chan struct{}, known bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return nil, false, net.ErrClosed
	}
	state := r.hosts[host]
	if state == nil {
		state = new(hostState)
		r.hosts[host] = state
	}
	if !state.running && !time.Now().Before(state.next) {
		state.running = true
		state.ended = make(chan struct{})
		r.running.Go(func() { r.lookUp(host, state) })
	}
	return state.ended, len(state.ips) > 0, nil
}

func (r *Resolver) lookUp(host string, state *hostState) {
	ips, err := r.lookup(r.ctx, host)
	dnsErr, _ := errors.AsType[*net.DNSError](err)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil || (dnsErr != nil && dnsErr.IsNotFound && !r.KeepGoneNames) {
		state.ips = ips
	}
	state.err = err
	if err == nil {
		state.pause = 0
		state.next = time.Now().Add(answerAge)
	} else {
		state.pause = min(max(2*state.pause, firstLookupPause), lastLookupPause)
		state.next = time.Now().Add(state.pause)
	}
	state.running = false
	close(state.ended)
}
