package auth

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"path/filepath"
	"strings"
	"testing"
)

// issue returns a certificate and its key as Notepad would save them.
func issue(t *testing.T, serial int64) (cert, key string) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{SerialNumber: big.NewInt(serial)}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		t.Fatal(err)
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		t.Fatal(err)
	}
	text := func(kind string, der []byte) string {
		return "\ufeff" + strings.ReplaceAll(string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})), "\n", "\r\n")
	}
	return text("CERTIFICATE", certDER), text("PRIVATE KEY", keyDER)
}

func TestCertificateReloadsOnlyWhenWhole(t *testing.T) {
	certFile, keyFile := filepath.Join(t.TempDir(), "cert"), filepath.Join(t.TempDir(), "key")
	cert, key := issue(t, 1)
	c, err := LoadCertificate(save(t, certFile, cert), save(t, keyFile, key))
	if err != nil {
		t.Fatal(err)
	}
	cfg := c.ServerConfig()
	presented := func() int64 {
		pair, _ := cfg.GetCertificate(nil)
		return pair.Leaf.SerialNumber.Int64()
	}
	cert, key = issue(t, 2)
	save(t, certFile, cert)
	if err := c.Reload(); err == nil || presented() != 1 {
		t.Errorf("with the old key: error %v, certificate %d", err, presented())
	}
	save(t, keyFile, key)
	if err := c.Reload(); err != nil || presented() != 2 {
		t.Errorf("with the new key: error %v, certificate %d", err, presented())
	}
}
