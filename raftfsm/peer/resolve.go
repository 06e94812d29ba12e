package peer

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	// lookupTime bounds one lookup. It allows for name servers that are silent for 5 s each.
	lookupTime = 30 * time.Second
	// lookupAge is how long an answer is used before it is looked up again.
	lookupAge = time.Second
	// The pause after a failed lookup doubles from the first of these to the second.
	firstLookupPause = 100 * time.Millisecond
	lastLookupPause  = 5 * time.Second
)

func lookupHost(ctx context.Context, host string) ([]string, error) {
	return net.DefaultResolver.LookupHost(ctx, host)
}

// resolver looks up the peers' names in the background. A dial has a second, and is
// repeated ten times a second while a node is down. If each made its own lookup, a
// slow name server would fail them all, and a missing name would flood it.
type resolver struct {
	ctx    context.Context // ends when the network closes
	lookup func(ctx context.Context, host string) ([]string, error)

	mu    sync.Mutex
	hosts map[string]*hostState
	work  sync.WaitGroup
}

type hostState struct {
	ips     []string      // the last answer, which stays while lookups fail
	err     error         // of the last lookup
	running chan struct{} // closed when the running lookup ends; nil if none runs
	next    time.Time     // when the next may start
	pause   time.Duration // that followed the last lookup, if it failed
}

func newResolver(
	ctx context.Context, lookup func(context.Context, string) ([]string, error),
) *resolver {
	return &resolver{ctx: ctx, lookup: lookup, hosts: map[string]*hostState{}}
}

// resolve returns the host's addresses as they were last known, at least one. It
// waits for a lookup only if none are known, and that lookup outlives ctx.
func (r *resolver) resolve(ctx context.Context, host string) ([]string, error) {
	if _, err := netip.ParseAddr(host); err == nil || host == "" {
		return []string{host}, nil
	}
	state := r.refresh(host)
	if len(state.ips) == 0 && state.running != nil {
		select {
		case <-state.running:
			state = r.refresh(host)
		case <-ctx.Done():
		}
	}
	switch {
	case len(state.ips) > 0:
		return state.ips, nil
	case state.err != nil:
		return nil, state.err
	default:
		return nil, fmt.Errorf("lookup %s: no answer yet", host)
	}
}

// refresh starts a lookup if one is due, and returns a copy of the host's state.
func (r *resolver) refresh(host string) hostState {
	r.mu.Lock()
	defer r.mu.Unlock()
	state := r.hosts[host]
	if state == nil {
		state = &hostState{}
		r.hosts[host] = state
	}
	if state.running == nil && !time.Now().Before(state.next) && r.ctx.Err() == nil {
		state.running = make(chan struct{})
		r.work.Go(func() { r.run(host, state) })
	}
	return *state
}

func (r *resolver) run(host string, state *hostState) {
	ctx, cancel := context.WithTimeout(r.ctx, lookupTime)
	defer cancel()
	ips, err := r.lookup(ctx, host)

	r.mu.Lock()
	defer r.mu.Unlock()
	state.err = err
	if err == nil {
		state.ips = ips
		state.pause = 0
		state.next = time.Now().Add(lookupAge)
	} else {
		state.pause = min(max(2*state.pause, firstLookupPause), lastLookupPause)
		state.next = time.Now().Add(state.pause)
	}
	close(state.running)
	state.running = nil
}

// close waits for the lookups, once the resolver's context has ended.
func (r *resolver) close() {
	// No lookup starts after this, since refresh looks at the context under the lock.
	r.mu.Lock()
	clear(r.hosts)
	r.mu.Unlock()
	r.work.Wait()
}
