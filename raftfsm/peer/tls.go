package peer

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
)

// MinKeySize is the fewest bytes that a cluster key may have.
const MinKeySize = 16

// tlsConfig derives one key pair from the cluster key. Every node presents it,
// and accepts only a peer that proves to hold it too.
func tlsConfig(clusterKey []byte) (*tls.Config, error) {
	if len(clusterKey) < MinKeySize {
		return nil, fmt.Errorf(
			"the cluster key is shorter than %d bytes: make one with `kvd keygen`", MinKeySize)
	}
	seed, err := hkdf.Key(sha256.New, clusterKey, nil, "kvd peer tls 1", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	private := ed25519.NewKeyFromSeed(seed)
	public := private.Public().(ed25519.PublicKey)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	cert, err := x509.CreateCertificate(nil, template, template, public, private)
	if err != nil {
		return nil, err
	}
	own := tls.Certificate{Certificate: [][]byte{cert}, PrivateKey: private}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{own},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		// There is no name or chain to verify. VerifyConnection checks the key instead.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			certs := state.PeerCertificates
			if len(certs) == 0 || !public.Equal(certs[0].PublicKey) {
				return errors.New("the peer has a different cluster key")
			}
			return nil
		},
	}, nil
}
