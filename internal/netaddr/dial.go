package netaddr

import (
	"context"
	"crypto/tls"
	"net"
)

// Dial opens a TCP connection, with TLS on it unless tlsConfig is nil.
func Dial(ctx context.Context, hostport string, tlsConfig *tls.Config) (net.Conn, error) {
	if tlsConfig != nil {
		dialer := tls.Dialer{Config: tlsConfig}
		return dialer.DialContext(ctx, "tcp", hostport)
	}
	var dialer net.Dialer
	return dialer.DialContext(ctx, "tcp", hostport)
}
