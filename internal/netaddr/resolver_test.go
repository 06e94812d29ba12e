package netaddr

import (
	"context"
	"net"
	"testing"
	"testing/synctest"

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
