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
	clusterKey  []byte            // nil without one
}

func loadSecurity(p *plan, log *slog.Logger) (s security, err error) {
	if s.roles, err = auth.Load(auth.Config{File: p.AuthFile, RWSecret: p.RWSecret, ROSecret: p.ROSecret}); err != nil {
		return s, err
	}
	if p.TLSCert != "" {
		if s.certificate, err = auth.LoadCertificate(p.TLSCert, p.TLSKey); err != nil {
			return s, err
		}
	}
	if p.ClusterKeyFile != "" {
		if s.clusterKey, err = readClusterKey(p.ClusterKeyFile); err != nil {
			return s, fmt.Errorf("--cluster-key-file: %w", err)
		}
	}
	return s, s.checkExposure(p, log)
}

func readClusterKey(path string) ([]byte, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	key := bytes.TrimSpace(text)
	switch {
	case bytes.ContainsAny(key, "\r\n"):
		return nil, fmt.Errorf("%s goes on after line 1, and a key is one line: make one with `kvd keygen`", path)
	case len(key) < peer.MinKeySize:
		return nil, fmt.Errorf("the key in %s is shorter than %d characters: make one with `kvd keygen`", path, peer.MinKeySize)
	}
	return key, nil
}

// checkExposure refuses a port that other machines could use without proving anything.
func (s security) checkExposure(p *plan, log *slog.Logger) error {
	var clients, peers string
	for port, addr := range p.listen {
		switch {
		case addr == "" || netaddr.IsLoopback(addr):
		case Port(port) == Peer:
			peers = addr
		case clients == "":
			clients = addr
		}
	}
	var missing []string
	if clients != "" && !s.roles.Enabled() {
		missing = append(missing, "--auth-file for the clients at "+clients)
	}
	if peers != "" && s.clusterKey == nil {
		missing = append(missing, "--cluster-key-file for the peers at "+peers)
	}
	switch {
	case len(missing) > 0 && !p.Insecure:
		return fmt.Errorf("refusing to listen beyond loopback unprotected: add %s, or else --insecure", strings.Join(missing, " and "))
	case len(missing) > 0:
		log.Warn("listening beyond loopback unprotected", "missing", strings.Join(missing, " and "))
	case clients != "" && s.certificate == nil:
		log.Warn("passwords and data cross the network in the clear: add --tls-cert and --tls-key")
	}
	return nil
}

func (s security) tls() *tls.Config {
	if s.certificate == nil {
		return nil
	}
	return s.certificate.ServerConfig()
}

// reload keeps what is in force wherever a file is bad.
func (s security) reload() error {
	err := s.roles.Reload()
	if s.certificate != nil {
		err = errors.Join(err, s.certificate.Reload())
	}
	return err
}
