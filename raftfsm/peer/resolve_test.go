package peer

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"kvd/internal/testutil"
)

// dialFor resolves a name as a leader that calls an absent node would, and returns the last result.
func dialFor(t *testing.T, r *resolver, d time.Duration) (ips []string, err error) {
	for began := time.Now(); time.Since(began) < d; time.Sleep(100 * time.Millisecond) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		ips, err = r.resolve(ctx, "n1.example")
		cancel()
	}
	return ips, err
}

func TestLookupThatOutlastsEveryDialStillServes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answer atomic.Value
		r := newResolver(t.Context(), func(ctx context.Context, _ string) ([]string, error) {
			select {
			case <-time.After(5 * time.Second):
				return []string{answer.Load().(string)}, nil
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		})
		t.Cleanup(r.close)
		for _, ip := range []string{"127.0.0.2", "127.0.0.3"} {
			answer.Store(ip)
			if ips, err := dialFor(t, r, 8*time.Second); !slices.Equal(ips, []string{ip}) {
				t.Errorf("got %v and %v, want %s", ips, err, ip)
			}
		}
	})
}

func TestFailedLookupsBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		missing := errors.New("no such host")
		var lookups atomic.Int64
		r := newResolver(t.Context(), func(context.Context, string) ([]string, error) {
			lookups.Add(1)
			return nil, missing
		})
		t.Cleanup(r.close)
		_, err := dialFor(t, r, time.Minute)
		if n := lookups.Load(); !errors.Is(err, missing) || n < 10 || n > 20 {
			t.Errorf("600 dials made %d lookups, and got %v", n, err)
		}
	})
}

func TestLaterAddressOfAHostIsTriedWhenTheFirstRefuses(t *testing.T) {
	listener := testutil.Value(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	conn, err := connectAny(t.Context(), &net.Dialer{}, []string{"::1", "127.0.0.1"}, port)
	testutil.Must(t, err)
	conn.Close()
}
