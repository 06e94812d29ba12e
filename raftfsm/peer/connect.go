package peer

import (
	"context"
	"net"
	"net/netip"
	"time"
)

// connect opens a TCP connection to the first of the host's addresses that takes
// it. It starts on the next address when one fails, or has had fallbackDelay.
func (n *Network) connect(addr string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.DialTime)
	defer cancel()
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	ips, err := n.names.resolve(ctx, host)
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{LocalAddr: n.sourceAddr(addr)}
	return connectAny(ctx, &dialer, ips, port)
}

// fallbackDelay is how long one address of a host is tried alone.
const fallbackDelay = 200 * time.Millisecond

func connectAny(ctx context.Context, dialer *net.Dialer, ips []string, port string) (net.Conn, error) {
	type result struct {
		conn net.Conn
		err  error
	}
	results := make(chan result)
	returned := make(chan struct{})
	defer close(returned)
	dial := func(ip string) {
		conn, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(ip, port))
		select {
		case results <- result{conn: conn, err: err}:
		case <-returned:
			if err == nil {
				_ = conn.Close()
			}
		}
	}

	var errs []error
	for started := 0; len(errs) < len(ips); {
		var fallback <-chan time.Time
		if started < len(ips) {
			go dial(ips[started])
			started++
			fallback = time.After(fallbackDelay)
		}
		select {
		case r := <-results:
			if r.err == nil {
				return r.conn, nil
			}
			errs = append(errs, r.err)
		case <-fallback:
		}
	}
	return nil, errs[0]
}

// sourceAddr makes nodes that share a machine call from their own loopback
// addresses, so that a firewall or a proxy can tell them apart. For any other
// call it returns nil, which leaves the choice to the system.
func (n *Network) sourceAddr(addr string) net.Addr {
	if n.cfg.Listener == nil {
		return nil
	}
	own, ok := n.cfg.Listener.Addr().(*net.TCPAddr)
	if !ok || !own.IP.IsLoopback() || own.IP.To4() == nil {
		return nil
	}
	to, err := netip.ParseAddrPort(addr)
	if err != nil || !to.Addr().IsLoopback() || !to.Addr().Is4() {
		return nil
	}
	return &net.TCPAddr{IP: own.IP}
}
