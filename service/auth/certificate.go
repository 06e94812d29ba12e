package auth

import (
	"crypto/tls"
	"fmt"
	"sync/atomic"

	"kvd/internal/textfile"
)

// Certificate is the server's certificate and key, from PEM files.
type Certificate struct {
	certFile, keyFile string
	current           atomic.Pointer[tls.Certificate]
}

// LoadCertificate reads the two files.
func LoadCertificate(certFile, keyFile string) (*Certificate, error) {
	c := &Certificate{certFile: certFile, keyFile: keyFile}
	if err := c.Reload(); err != nil {
		return nil, err
	}
	return c, nil
}

// Reload reads the files again, for new connections. On an error the old
// certificate stays.
func (c *Certificate) Reload() error {
	cert, err := textfile.Read(c.certFile)
	if err != nil {
		return fmt.Errorf("TLS certificate: %w", err)
	}
	key, err := textfile.Read(c.keyFile)
	if err != nil {
		return fmt.Errorf("TLS key: %w", err)
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return fmt.Errorf("TLS certificate %s with key %s: %w", c.certFile, c.keyFile, err)
	}
	c.current.Store(&pair)
	return nil
}

// ServerConfig returns a configuration that always presents the latest certificate.
func (c *Certificate) ServerConfig() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return c.current.Load(), nil
		},
	}
}
