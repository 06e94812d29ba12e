package netaddr

import (
	"context"
	"crypto/tls"
	"net"
)

// Dial opens a TCP connection, with TLS on it unless tlsConfig is nil.
func Dial(ctx context.Context, hostport string, tlsConfig *tls.Config) (net.Conn, error) {
	if tlsConfig != nil {
		return (&tls.Dialer{Config: tlsConfig}).DialContext(ctx, "tcp", hostport)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", hostport)
}
