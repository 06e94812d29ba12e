package cli

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"kvd/internal/textfile"
)

// credentials are the flags with which a command proves who it is, and checks
// whom it talks to. The password itself is never a flag, because other users of the
// machine can list a process's arguments.
type credentials struct {
	role         string
	passwordFile string
	useTLS       bool
	caFile       string
}

func (c *credentials) addFlags(flags *pflag.FlagSet) {
	flags.StringVar(&c.role, "role", "",
		"log in as this `ROLE` (default: whichever has the password)")
	flags.StringVar(&c.passwordFile, "password-file", "",
		"read the password from this `FILE` (or set KVD_PASSWORD)")
	flags.BoolVar(&c.useTLS, "tls", false, "connect with TLS, trusting the system's authorities")
	flags.StringVar(&c.caFile, "tls-ca", "",
		"connect with TLS, trusting the PEM certificates in this `FILE`")
}

// password reads --password-file, or else KVD_PASSWORD. It is empty if neither is set.
func (c *credentials) password() (string, error) {
	if c.passwordFile == "" {
		return os.Getenv("KVD_PASSWORD"), nil
	}
	data, err := textfile.Read(c.passwordFile)
	if err != nil {
		return "", fmt.Errorf("--password-file: %w", err)
	}
	password := strings.Trim(string(data), "\n")
	if password == "" || strings.Contains(password, "\n") {
		return "", fmt.Errorf("--password-file: %s must hold one line, the password",
			c.passwordFile)
	}
	return password, nil
}

// tlsConfig returns nil for a plain connection. --tls-ca implies --tls.
func (c *credentials) tlsConfig() (*tls.Config, error) {
	if !c.useTLS && c.caFile == "" {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.caFile != "" {
		pem, err := textfile.Read(c.caFile)
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--tls-ca: %s holds no PEM certificate", c.caFile)
		}
	}
	return config, nil
}
