package httpapi

import (
	"crypto/tls"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"kvd/internal/kverr"
)

// contentPolicy lets the web view load its own files and nothing else, and
// makes the browser refuse any attempt to turn a string into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
	"connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
	"require-trusted-types-for 'script'; trusted-types 'none'"

func setProtectiveHeaders(h http.Header) {
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
}

// checkBrowser refuses the requests that a browser could be tricked into sending.
func (p *Port) checkBrowser(r *http.Request) error {
	if err := p.checkHost(r); err != nil {
		return err
	}
	return checkOrigin(r)
}

// checkHost defeats DNS rebinding, by which a page points its own name at this
// port. That needs a name that the attacker controls, so any IP address may pass.
func (p *Port) checkHost(r *http.Request) error {
	host := strings.TrimSuffix((&url.URL{Host: r.Host}).Hostname(), ".")
	named := func(name string) bool {
		return strings.EqualFold(strings.TrimSuffix(name, "."), host)
	}
	_, err := netip.ParseAddr(host)
	isIP := err == nil
	isOwnName := named("localhost") || slices.ContainsFunc(p.cfg.Hosts, named)
	if r.Host == "" || isIP || isOwnName || p.certifies(host) {
		return nil
	}
	return refuse(http.StatusMisdirectedRequest,
		"this node is not known as %q: use its IP address, or add the name to its --http-names", host)
}

func (p *Port) certifies(host string) bool {
	if p.cfg.TLS == nil || p.cfg.TLS.GetCertificate == nil {
		return false
	}
	cert, err := p.cfg.TLS.GetCertificate(&tls.ClientHelloInfo{ServerName: host})
	return err == nil && cert.Leaf != nil && cert.Leaf.VerifyHostname(host) == nil
}

// checkOrigin refuses what a browser sends for another site's page, even one on
// another port of this host. All that such a page may do is link to the web view.
func checkOrigin(r *http.Request) error {
	foreign := false
	switch r.Header.Get("Sec-Fetch-Site") {
	case "", "none", "same-origin":
	default:
		opensPage := r.Method == http.MethodGet && r.Header.Get("Sec-Fetch-Dest") == "document"
		foreign = !opensPage || r.URL.Path != "/"
	}
	if origin := r.Header.Get("Origin"); origin != "" {
		_, host, _ := strings.Cut(origin, "://") // a proxy that ends TLS changes the scheme
		foreign = foreign || host == "" || !strings.EqualFold(host, r.Host)
	}
	if foreign {
		return refuse(http.StatusForbidden, "%w: the request comes from another site's page", kverr.ErrDenied)
	}
	return nil
}
