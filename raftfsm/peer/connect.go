package peer

import (
	"context"
	"net"
	"net/netip"
)

// connect opens a TCP connection to the first of the host's addresses that takes it.
// A lookup that outlasts the call serves a later one.
func (n *Network) connect(addr string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(n.ctx, n.cfg.DialTime)
	defer cancel()
	endpoint, err := n.names.Resolve(ctx, addr)
	if err != nil {
		return nil, err
	}
	return endpoint.DialFrom(ctx, n.sourceAddr(addr))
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
