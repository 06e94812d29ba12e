package server

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"kvd/internal/netaddr"
	"kvd/internal/textfile"
	"kvd/raftfsm/peer"
	"kvd/service/auth"
)

// security is what protects a node's ports.
type security struct {
	roles       *auth.Roles
	certificate *auth.Certificate // nil without TLS
	clusterKey  []byte            // nil without --cluster-key-file
}

// loadSecurity reads the roles, the certificate and the cluster key, and checks that
// they protect every port that needs it.
func loadSecurity(p *plan, log *slog.Logger) (s security, err error) {
	s.roles, err = auth.Load(auth.Config{
		File:     p.AuthFile,
		RWSecret: p.RWSecret,
		ROSecret: p.ROSecret,
	})
	if err != nil {
		return s, err
	}
	if p.TLSCert != "" {
		s.certificate, err = auth.LoadCertificate(p.TLSCert, p.TLSKey)
		if err != nil {
			return s, err
		}
	}
	if p.ClusterKeyFile != "" {
		s.clusterKey, err = readClusterKey(p.ClusterKeyFile)
		if err != nil {
			return s, fmt.Errorf("--cluster-key-file: %w", err)
		}
	}
	return s, s.checkExposure(p, log)
}

// readClusterKey ignores the space around the key, so that nodes agree on it however
// their editors have saved the file.
func readClusterKey(path string) ([]byte, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	key := bytes.TrimSpace(text)
	switch {
	case bytes.ContainsAny(key, "\r\n"):
		return nil, fmt.Errorf(
			"%s goes on after line 1, and a key is one line: make one with `kvd keygen`", path)
	case len(key) < peer.MinKeySize:
		return nil, fmt.Errorf(
			"the key in %s is shorter than %d characters: make one with `kvd keygen`",
			path, peer.MinKeySize)
	}
	return key, nil
}

// checkExposure refuses a port that other machines could use without a password or the
// cluster key. With --insecure it only warns.
func (s security) checkExposure(p *plan, log *slog.Logger) error {
	clients, peers := p.exposedAddrs()
	var missing []string
	if clients != "" && !s.roles.Enabled() {
		missing = append(missing, "--auth-file for the clients at "+clients)
	}
	if peers != "" && s.clusterKey == nil {
		missing = append(missing, "--cluster-key-file for the peers at "+peers)
	}
	switch {
	case len(missing) > 0 && !p.Insecure:
		return fmt.Errorf("refusing to listen beyond loopback unprotected: add %s, or else --insecure",
			strings.Join(missing, " and "))
	case len(missing) > 0:
		log.Warn("listening beyond loopback unprotected", "missing", strings.Join(missing, " and "))
	case clients != "" && s.certificate == nil:
		log.Warn("passwords and data cross the network in the clear: add --tls-cert and --tls-key")
	}
	return nil
}

// exposedAddrs returns the first client port and the peer port that listen beyond
// loopback. Each is empty if there is none.
func (p *plan) exposedAddrs() (clients, peers string) {
	for port, addr := range p.listen {
		if addr == "" || netaddr.IsLoopback(addr) {
			continue
		}
		if Port(port) == Peer {
			peers = addr
		} else if clients == "" {
			clients = addr
		}
	}
	return clients, peers
}

// tls returns the settings of the client and HTTP ports, or nil without TLS.
func (s security) tls() *tls.Config {
	if s.certificate == nil {
		return nil
	}
	return s.certificate.ServerConfig()
}

// reload reads the roles and the certificate again. If the file of one is bad, that
// one stays as it was, and the other is still reloaded.
func (s security) reload() error {
	rolesErr := s.roles.Reload()
	if s.certificate == nil {
		return rolesErr
	}
	certificateErr := s.certificate.Reload()
	return errors.Join(rolesErr, certificateErr)
}
