package netaddr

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

func TestLastAnswerServesWhileTheNameServerIsSlowOrFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type answer struct {
			ips []string
			err error
		}
		answers := make(chan answer, 1)
		r := NewResolver(func(ctx context.Context, _ string) ([]string, error) {
			select {
			case a := <-answers:
				return a.ips, a.err
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		})
		defer r.Close()
		expect := func(when, want string) {
			got := "an error"
			if endpoint, err := r.Resolve(t.Context(), "db1:1"); err == nil {
				got = endpoint.ips[0]
			}
			if got != want {
				t.Errorf("%s: got %s, want %s", when, got, want)
			}
			time.Sleep(lastLookupPause) // so that the next call looks the name up again
		}
		answers <- answer{ips: []string{"127.0.0.1"}}
		expect("at first", "127.0.0.1")
		expect("while the server is silent", "127.0.0.1")
		answers <- answer{ips: []string{"127.0.0.2"}}
		synctest.Wait()
		expect("after its late answer", "127.0.0.2")
		answers <- answer{err: &net.DNSError{IsTimeout: true}}
		expect("after a timeout", "127.0.0.2")
		answers <- answer{err: &net.DNSError{IsNotFound: true}}
		expect("once the name is gone", "an error")
	})
}

func TestDialTriesEveryAddressOfAName(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	endpoint := Endpoint{host: "db1", port: port, ips: []string{"127.83.0.2", "127.0.0.1"}}
	socket, err := endpoint.Dial(t.Context(), nil)
	testutil.Must(t, err)
	defer socket.Close()
	if socket.RemoteAddr().String() != listener.Addr().String() {
		t.Errorf("connected to %v", socket.RemoteAddr())
	}
}

// dialFor resolves a name as a leader that calls an absent node would, and returns the last result.
func dialFor(t *testing.T, r *Resolver, d time.Duration) (ips []string, err error) {
	for began := time.Now(); time.Since(began) < d; time.Sleep(100 * time.Millisecond) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		var endpoint Endpoint
		endpoint, err = r.Resolve(ctx, "n1.example:8048")
		ips = endpoint.ips
		cancel()
	}
	return ips, err
}

func TestLookupThatOutlastsEveryDialStillServes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answer atomic.Value
		r := NewResolver(func(ctx context.Context, _ string) ([]string, error) {
			select {
			case <-time.After(5 * time.Second):
				return []string{answer.Load().(string)}, nil
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		})
		t.Cleanup(r.Close)
		for _, ip := range []string{"127.0.0.2", "127.0.0.3"} {
			answer.Store(ip)
			if ips, err := dialFor(t, r, 12*time.Second); !slices.Equal(ips, []string{ip}) {
				t.Errorf("got %v and %v, want %s", ips, err, ip)
			}
		}
	})
}

func TestFailedLookupsBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		missing := errors.New("no such host")
		var lookups atomic.Int64
		r := NewResolver(func(context.Context, string) ([]string, error) {
			lookups.Add(1)
			return nil, missing
		})
		t.Cleanup(r.Close)
		_, err := dialFor(t, r, time.Minute)
		if n := lookups.Load(); !errors.Is(err, missing) || n < 10 || n > 20 {
			t.Errorf("600 dials made %d lookups, and got %v", n, err)
		}
	})
}

func TestLastAnswerCanOutliveItsName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var lookups atomic.Int64
		r := NewResolver(func(context.Context, string) ([]string, error) {
			if lookups.Add(1) > 1 {
				return nil, &net.DNSError{IsNotFound: true}
			}
			return []string{"127.0.0.2"}, nil
		})
		r.KeepGoneNames = true
		t.Cleanup(r.Close)
		if ips, err := dialFor(t, r, time.Minute); len(ips) != 1 || lookups.Load() < 2 {
			t.Errorf("got %v and %v after %d lookups", ips, err, lookups.Load())
		}
	})
}
