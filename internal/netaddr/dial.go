package netaddr

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"time"
)

// addrHeadStart is how long a dial waits for one address before it also tries the next.
const addrHeadStart = 300 * time.Millisecond

// Endpoint is a HOST:PORT whose host has been looked up. A Resolver makes one.
type Endpoint struct {
	host, port string
	ips        []string // at least one
}

// Dial opens a TCP connection, with TLS on it unless tlsConfig is nil.
func (e Endpoint) Dial(ctx context.Context, tlsConfig *tls.Config) (net.Conn, error) {
	socket, err := e.DialFrom(ctx, nil)
	if err != nil || tlsConfig == nil {
		return socket, err
	}
	if tlsConfig.ServerName == "" {
		tlsConfig = tlsConfig.Clone()
		tlsConfig.ServerName = e.host
	}
	secure := tls.Client(socket, tlsConfig)
	if err := secure.HandshakeContext(ctx); err != nil {
		socket.Close()
		return nil, err
	}
	return secure, nil
}

// DialFrom opens a plain TCP connection from local, or from any address if that is nil.
// It connects to whichever address answers first. Attempts overlap, so that
// an address that is silent does not use up the time of the others.
func (e Endpoint) DialFrom(ctx context.Context, local net.Addr) (socket net.Conn, err error) {
	type outcome struct {
		socket net.Conn
		err    error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome)
	attempt := func(ip string) {
		dialer := net.Dialer{LocalAddr: local}
		socket, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(ip, e.port))
		outcomes <- outcome{socket: socket, err: err}
	}

	started, ended := 0, 0
	for {
		var headStartOver <-chan time.Time
		if socket == nil && started < len(e.ips) {
			go attempt(e.ips[started])
			started++
			headStartOver = time.After(addrHeadStart)
		}
		if ended == started {
			break
		}
		select {
		case <-headStartOver:
		case o := <-outcomes:
			ended++
			switch {
			case o.err != nil:
				err = cmp.Or(err, o.err)
			case socket == nil:
				socket = o.socket
				cancel()
			default:
				o.socket.Close() // another address was faster
			}
		}
	}
	if socket == nil {
		return nil, err
	}
	return socket, nil
}
