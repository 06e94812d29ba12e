package integration

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

func TestExpiryOfTheCertificateIsLoggedAndExportedAtStartAndReload(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	file := filepath.Join(t.TempDir(), "tls.pem")
	issue := func(name string, end time.Time) {
		public, private, err := ed25519.GenerateKey(nil)
		testutil.Must(t, err)
		template := &x509.Certificate{
			Subject: pkix.Name{CommonName: name}, NotBefore: end.Add(-365 * day), NotAfter: end,
		}
		cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
		testutil.Must(t, err)
		key := testutil.Value(x509.MarshalPKCS8PrivateKey(private))
		text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
		testutil.Must(t, os.WriteFile(file, text, 0o600))
	}
	issue("old", time.Now().Add(-day))
	n := harness.Start(t, harness.Options{
		Nodes: 1,
		Flags: []string{"--tls-cert", file, "--tls-key", file},
		TLS:   &tls.Config{InsecureSkipVerify: true},
	}).Nodes[0]
	n.WaitLog(`subject="CN=old" expired=`)

	reload := func(name string, left time.Duration, near int) {
		end := time.Now().Add(left)
		issue(name, end)
		n.Signal(syscall.SIGHUP)
		want := []string{
			fmt.Sprintln("kvd_tls_certificate_expiry_timestamp_seconds", float64(end.Unix())),
			fmt.Sprintln("\nkvd_tls_certificate_near_expiry", near),
		}
		testutil.Eventually(t, fmt.Sprint(want), func() bool {
			metrics := string(testutil.Value(n.Get("/metrics")))
			return strings.Contains(metrics, want[0]) && strings.Contains(metrics, want[1])
		})
	}
	reload("fresh", 300*day, 0)
	reload("ageing", day, 1)
	n.WaitLog(`subject="CN=ageing" expires=`)
	if strings.Contains(n.Log(), "CN=fresh") {
		t.Error("the node warned of a fresh certificate")
	}
}
