package server

import (
	"log/slog"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"kvd/service/auth"
)

const (
	// expiryReminder is how often a warning about the certificate is repeated.
	expiryReminder = 6 * time.Hour
	// expiryRecheck bounds the time between two checks. Timers follow neither a clock
	// that is set nor a machine that is suspended, and certificates expire by the clock.
	expiryRecheck = time.Minute
)

// expiryWarner logs the certificates of the chain that are near expiry or expired.
// It is for one goroutine.
type expiryWarner struct {
	expiries func() []auth.Expiry
	log      *slog.Logger
	warned   time.Time        // zero if the chain in force has had no warning
	due      <-chan time.Time // fires when check should be called; nil without TLS
}

// restart checks a chain that has just been loaded, whatever was said of the one before.
func (w *expiryWarner) restart() {
	if w.expiries == nil {
		return
	}
	w.warned = time.Time{}
	w.check()
}

// check warns if a certificate has come near expiry or has expired since the last
// warning, or if it is time for a reminder.
func (w *expiryWarner) check() {
	now := time.Now()
	expiries := w.expiries()
	hasNews := now.Sub(w.warned) >= expiryReminder
	wait := expiryRecheck
	for _, e := range expiries {
		for _, moment := range []time.Time{e.NearFrom, e.At} {
			if moment.After(now) {
				wait = min(wait, moment.Sub(now))
			} else if moment.After(w.warned) {
				hasNews = true
			}
		}
	}
	w.due = time.After(wait)
	if !hasNews {
		return
	}
	for _, e := range expiries {
		switch {
		case !e.At.After(now):
			w.log.Error("a TLS certificate has expired: replace --tls-cert and send SIGHUP",
				"subject", e.Subject, "expired", e.At)
			w.warned = now
		case !e.NearFrom.After(now):
			w.log.Warn("a TLS certificate expires soon: replace --tls-cert and send SIGHUP",
				"subject", e.Subject, "expires", e.At, "left", e.At.Sub(now).Round(time.Second))
			w.warned = now
		}
	}
}

// watchCertificate gives the first warning about the certificate, and exports its metrics.
func (s *Server) watchCertificate() {
	certificate := s.security.certificate
	if certificate == nil {
		return
	}
	s.expiry = expiryWarner{expiries: certificate.Expiries, log: s.log}
	s.expiry.restart()

	firstEnd := func() float64 {
		byEnd := func(a, b auth.Expiry) int { return a.At.Compare(b.At) }
		return float64(slices.MinFunc(certificate.Expiries(), byEnd).At.Unix())
	}
	anyNear := func() float64 {
		isNear := func(e auth.Expiry) bool { return !e.NearFrom.After(time.Now()) }
		if slices.ContainsFunc(certificate.Expiries(), isNear) {
			return 1
		}
		return 0
	}
	s.metrics.MustRegister(
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "kvd_tls_certificate_expiry_timestamp_seconds",
			Help: "When the first certificate of the chain in --tls-cert expires, in Unix time.",
		}, firstEnd),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "kvd_tls_certificate_near_expiry",
			Help: "1 if a certificate of the chain in --tls-cert is near expiry or has expired.",
		}, anyNear),
	)
}
