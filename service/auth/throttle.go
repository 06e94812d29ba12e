package auth

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"time"

	"kvd/internal/kverr"
)

const (
	firstDelay   = 10 * time.Millisecond
	longestDelay = time.Second
	patience     = 10 * time.Second // how long a login waits for its turn
	forgetAfter  = time.Minute
	maxHosts     = 4096 // further hosts share one penalty
)

// throttle slows guessing. After a failure, no login from that host gets a
// verdict until a delay has passed, which doubles with each failure. Right
// passwords wait too: otherwise a guesser could open many connections and take
// silence for a no.
type throttle struct {
	mu        sync.Mutex
	penalties map[netip.Prefix]penalty
	swept     time.Time
}

type penalty struct {
	delay time.Duration
	until time.Time
}

// verdict waits for the host's turn, and returns nil only if ok, which says whether
// the password was right. A wrong one also waits out the delay that it has caused.
func (t *throttle) verdict(ctx context.Context, addr string, ok bool) error {
	host := hostOf(addr)
	start := time.Now()
	for {
		wait, turn := t.takeTurn(host, ok)
		if turn && ok {
			return nil
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return kverr.ErrDenied
		}
		if turn {
			return kverr.ErrDenied
		}
		if time.Since(start) > patience {
			return fmt.Errorf("%w: too many failed logins from this address", kverr.ErrDenied)
		}
	}
}

// takeTurn reports whether the host may have a verdict now, and how long it must
// wait for the next.
func (t *throttle) takeTurn(host netip.Prefix, ok bool) (wait time.Duration, turn bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if now.Sub(t.swept) > time.Second {
		maps.DeleteFunc(t.penalties, func(_ netip.Prefix, p penalty) bool {
			return now.Sub(p.until) > forgetAfter
		})
		t.swept = now
	}
	p, known := t.penalties[host]
	if !known && len(t.penalties) >= maxHosts {
		host = netip.Prefix{}
		p = t.penalties[host]
	}
	if p.until.After(now) {
		return p.until.Sub(now), false
	}
	if ok {
		return 0, true
	}
	if t.penalties == nil {
		t.penalties = map[netip.Prefix]penalty{}
	}
	delay := min(max(2*p.delay, firstDelay), longestDelay)
	t.penalties[host] = penalty{delay, now.Add(delay)}
	return delay, true
}

// hostOf returns the key under which a client is throttled. A whole IPv6 /64 counts
// as one host, because one machine can use any address in it.
func hostOf(addr string) netip.Prefix {
	hostPort, err := netip.ParseAddrPort(addr)
	if err != nil {
		return netip.Prefix{}
	}
	ip := hostPort.Addr().Unmap()
	return netip.PrefixFrom(ip, min(ip.BitLen(), 64)).Masked()
}
