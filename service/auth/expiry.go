package auth

import (
	"crypto/x509"
	"time"
)

// longestNotice is how long before its end a long-lived certificate is near expiry.
const longestNotice = 30 * 24 * time.Hour

// Expiry says when one certificate stops being valid.
type Expiry struct {
	Subject string
	At      time.Time
	// NearFrom is when a renewal is overdue: 30 days before At, or for the last quarter
	// of the certificate's life if that is shorter. Automatic renewal usually comes with
	// a third left, so a short-lived certificate that is renewed never gets there.
	NearFrom time.Time
}

// Expiries describes each certificate of the chain that is in force. Clients may
// refuse the whole chain once any of them has expired.
func (c *Certificate) Expiries() []Expiry {
	var expiries []Expiry
	for _, der := range c.current.Load().Certificate {
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			// Reload has parsed the first. The others are for clients to judge.
			continue
		}
		life := max(cert.NotAfter.Sub(cert.NotBefore), 0)
		expiries = append(expiries, Expiry{
			Subject:  cert.Subject.String(),
			At:       cert.NotAfter,
			NearFrom: cert.NotAfter.Add(-min(life/4, longestNotice)),
		})
	}
	return expiries
}
