package cli

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kvd/internal/kverr"
	"kvd/internal/netaddr"
	"kvd/proto/httpapi"
)

// operator is the flags with which an operator command reaches one node's HTTP port.
type operator struct {
	credentials
	addr    string
	timeout time.Duration
}

func addOperatorFlags(cmd *cobra.Command) *operator {
	o := new(operator)
	flags := cmd.Flags()
	flags.StringVar(&o.addr, "http", "127.0.0.1:8049", "the `HOST:PORT` of any node's HTTP port")
	flags.DurationVar(&o.timeout, "timeout", 20*time.Second, "how long to wait for the node")
	o.addFlags(flags)
	return o
}

// target also takes --http as a browser shows it, with a scheme.
func (o *operator) target() (base string, tlsConfig *tls.Config, err error) {
	typed, secure := strings.CutPrefix(strings.TrimSpace(o.addr), "https://")
	addr, err := netaddr.Parse(strings.TrimSuffix(strings.TrimPrefix(typed, "http://"), "/"), "127.0.0.1", netaddr.HTTP)
	if err != nil {
		return "", nil, usagef("--http: %w", err)
	}
	if o.timeout <= 0 {
		return "", nil, usagef("--timeout must be more than 0")
	}
	o.useTLS = o.useTLS || secure
	root := url.URL{Scheme: "http", Host: addr}
	if tlsConfig, err = o.tlsConfig(); tlsConfig != nil {
		root.Scheme = "https"
	}
	return root.String(), tlsConfig, err
}

// request returns a successful reply, whose body the caller closes. --timeout
// bounds only the connecting, as a backup or a hash takes as long as it takes.
func (o *operator) request(ctx context.Context, method, path string) (*http.Response, error) {
	base, tlsConfig, err := o.target()
	if err != nil {
		return nil, err
	}
	password, err := o.password()
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, method, base+path, nil)
	if err != nil {
		return nil, usagef("--http: %w", err)
	}
	if password != "" {
		req.SetBasicAuth(o.role, password)
	}
	transport := http.Transport{
		DialContext:     (&net.Dialer{Timeout: o.timeout}).DialContext,
		TLSClientConfig: tlsConfig, TLSHandshakeTimeout: o.timeout, DisableKeepAlives: true,
	}
	reply, err := transport.RoundTrip(req)
	if err != nil {
		return nil, unreachable(req.URL.Host, err)
	}
	if reply.StatusCode != http.StatusOK {
		defer reply.Body.Close()
		return nil, refusal(req.URL.Host, reply)
	}
	return reply, nil
}

// errNoReply marks a request that may have arrived.
var errNoReply = errors.New("no reply")

func unreachable(addr string, err error) error {
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	netErr, _ := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, context.Canceled):
		return err
	case plain:
		return fmt.Errorf("%s does not speak TLS: leave out --tls and --tls-ca", addr)
	case untrusted:
		return fmt.Errorf("%s: %w; check --tls-ca and the name in --http", addr, err)
	case netErr != nil && netErr.Op == "dial":
		return fmt.Errorf("%w: cannot reach %s: %w; is a node's HTTP port there (--http)?", kverr.ErrUnavailable, addr, netErr.Err)
	}
	return &exitError{exitUnavailable, fmt.Errorf("%w from %s: %w", errNoReply, addr, err)}
}

func refusal(addr string, reply *http.Response) error {
	body, _ := io.ReadAll(io.LimitReader(reply.Body, 64<<10)) // the status says enough without it
	var failure httpapi.Failure
	switch err := json.Unmarshal(body, &failure); {
	case bytes.Contains(body, []byte("HTTPS server")):
		return fmt.Errorf("%s speaks TLS: add --tls or --tls-ca", addr)
	case err != nil || failure.Error == "":
		return fmt.Errorf("%s answers %s: is it a node's HTTP port?", addr, reply.Status)
	case reply.StatusCode == http.StatusUnauthorized:
		failure.Error += " (see --password-file and --role)"
	}
	code := map[int]int{
		http.StatusUnauthorized: exitDenied, http.StatusForbidden: exitDenied, http.StatusNotFound: exitNotFound,
		http.StatusServiceUnavailable: exitUnavailable, http.StatusGatewayTimeout: exitUnknown,
	}[reply.StatusCode]
	return &exitError{cmp.Or(code, exitFailure), errors.New(failure.Error)}
}

// fetch decodes the reply to a request of any length.
func (o *operator) fetch(ctx context.Context, method, path string, into any) error {
	reply, err := o.request(ctx, method, path)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if err := json.NewDecoder(reply.Body).Decode(into); err != nil {
		return fmt.Errorf("the reply of %s is not a node's: %w", reply.Request.URL.Host, err)
	}
	return nil
}

// status makes a request that is answered with the node's status, within --timeout.
func (o *operator) status(ctx context.Context, method, path string) (status httpapi.Status, err error) {
	ctx, cancel := context.WithTimeout(ctx, o.timeout)
	defer cancel()
	err = o.fetch(ctx, method, path, &status)
	if method != http.MethodGet && errors.Is(err, errNoReply) {
		err = &exitError{exitUnknown, fmt.Errorf("%w: %w", kverr.ErrUnknown, err)}
	}
	return status, err
}
