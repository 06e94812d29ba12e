package server

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"log/slog"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"kvd/internal/testutil"
	"kvd/service/auth"
)

const day = 24 * time.Hour

// validity describes a certificate by its name, its age and the time that it has left.
type validity struct {
	name      string
	age, left time.Duration
}

func loadChain(t *testing.T, chain ...validity) *auth.Certificate {
	public, private, err := ed25519.GenerateKey(nil)
	testutil.Must(t, err)
	var certs []byte
	for _, v := range chain {
		template := &x509.Certificate{
			Subject:   pkix.Name{CommonName: v.name},
			NotBefore: time.Now().Add(-v.age),
			NotAfter:  time.Now().Add(v.left),
		}
		der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
		testutil.Must(t, err)
		certs = append(certs, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	der := testutil.Value(x509.MarshalPKCS8PrivateKey(private))
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	certFile := writeFile(t, string(certs))
	return testutil.Value(auth.LoadCertificate(certFile, writeFile(t, string(key))))
}

func TestWarningsOfExpiryInTheFirstSevenHours(t *testing.T) {
	warning := regexp.MustCompile(`T(\d\d:\d\d).*(expires soon|has expired).*CN=(\w+)`)
	for name, c := range map[string]struct {
		chain []validity
		want  string
	}{
		"fresh":                 {[]validity{{"leaf", 300 * day, 31 * day}}, ""},
		"short-lived and fresh": {[]validity{{"leaf", 0, day}}, ""},
		"near expiry": {
			[]validity{{"leaf", 300 * day, 29 * day}},
			"00:00 leaf expires soon; 06:00 leaf expires soon; ",
		},
		"short-lived and never renewed": {
			[]validity{{"leaf", 0, 4 * time.Hour}},
			"03:00 leaf expires soon; 04:00 leaf has expired; ",
		},
		"expired intermediate": {
			[]validity{{"leaf", 0, 90 * day}, {"issuer", 900 * day, -day}},
			"00:00 issuer has expired; 06:00 issuer has expired; ",
		},
	} {
		// The clock in here is simulated, and starts at midnight.
		synctest.Test(t, func(t *testing.T) {
			var log strings.Builder
			inUTC := &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
				if a.Key == slog.TimeKey {
					return slog.Time(a.Key, a.Value.Time().UTC())
				}
				return a
			}}
			w := expiryWarner{
				expiries: loadChain(t, c.chain...).Expiries,
				log:      slog.New(slog.NewTextHandler(&log, inUTC)),
			}
			w.restart()
			for start := time.Now(); time.Since(start) < 7*time.Hour; {
				<-w.due
				w.check()
			}
			got := ""
			for _, m := range warning.FindAllStringSubmatch(log.String(), -1) {
				got += m[1] + " " + m[3] + " " + m[2] + "; "
			}
			if got != c.want {
				t.Errorf("%s: got %q, want %q", name, got, c.want)
			}
		})
	}
}
