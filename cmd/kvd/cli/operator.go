package cli

import (
	"bytes"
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

// maxErrorBody bounds what is read of a reply that reports a failure.
const maxErrorBody = 64 << 10

// operator holds the flags with which an operator command reaches one node's HTTP port.
type operator struct {
	credentials
	addr    string
	timeout time.Duration
}

// addOperatorFlags adds the flags to cmd. The result is filled in when they are parsed.
func addOperatorFlags(cmd *cobra.Command) *operator {
	o := new(operator)
	flags := cmd.Flags()
	flags.StringVar(&o.addr, "http", "127.0.0.1:8049", "the `HOST:PORT` of any node's HTTP port")
	flags.DurationVar(&o.timeout, "timeout", 20*time.Second, "how long to wait for the node")
	o.addFlags(flags)
	return o
}

// target checks the flags, and returns the node's base URL and its TLS settings. It
// also takes --http as a browser shows it, where https:// implies --tls.
func (o *operator) target() (base string, tlsConfig *tls.Config, err error) {
	typed, secure := strings.CutPrefix(strings.TrimSpace(o.addr), "https://")
	typed = strings.TrimPrefix(typed, "http://")
	typed = strings.TrimSuffix(typed, "/")
	addr, err := netaddr.Parse(typed, "127.0.0.1", netaddr.HTTP)
	if err != nil {
		return "", nil, usagef("--http: %w", err)
	}
	if o.timeout <= 0 {
		return "", nil, usagef("--timeout must be more than 0")
	}
	o.useTLS = o.useTLS || secure
	tlsConfig, err = o.tlsConfig()
	if err != nil {
		return "", nil, err
	}
	root := url.URL{Scheme: "http", Host: addr}
	if tlsConfig != nil {
		root.Scheme = "https"
	}
	return root.String(), tlsConfig, nil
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
	// A bare transport uses no proxy and follows no redirect, so the password goes
	// only to the node that was named.
	dialer := net.Dialer{Timeout: o.timeout}
	transport := http.Transport{
		DialContext:         dialer.DialContext,
		TLSClientConfig:     tlsConfig,
		TLSHandshakeTimeout: o.timeout,
		DisableKeepAlives:   true,
	}
	reply, err := transport.RoundTrip(req)
	if err != nil {
		return nil, transportError(req.URL.Host, err)
	}
	if reply.StatusCode != http.StatusOK {
		defer reply.Body.Close()
		return nil, replyError(req.URL.Host, reply)
	}
	return reply, nil
}

// errNoReply marks the failure of a request that may have reached the node.
var errNoReply = errors.New("no reply")

// transportError explains a request that got no reply, naming the flag to correct.
func transportError(addr string, err error) error {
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
		return fmt.Errorf("%w: cannot reach %s: %w; is a node's HTTP port there (--http)?",
			kverr.ErrUnavailable, addr, netErr.Err)
	}
	err = fmt.Errorf("%w from %s: %w", errNoReply, addr, err)
	return &exitError{code: exitUnavailable, err: err}
}

// replyError explains a reply other than 200 OK, which may not come from a node at all.
func replyError(addr string, reply *http.Response) error {
	// If the body cannot be read, the status says enough.
	body, _ := io.ReadAll(io.LimitReader(reply.Body, maxErrorBody))
	// This is how net/http answers a plain request on a TLS port.
	if bytes.Contains(body, []byte("HTTPS server")) {
		return fmt.Errorf("%s speaks TLS: add --tls or --tls-ca", addr)
	}
	var failure httpapi.Failure
	if err := json.Unmarshal(body, &failure); err != nil || failure.Error == "" {
		return fmt.Errorf("%s answers %s: is it a node's HTTP port?", addr, reply.Status)
	}
	message := failure.Error
	if reply.StatusCode == http.StatusUnauthorized {
		message += " (see --password-file and --role)"
	}
	return &exitError{code: exitCodeOfStatus(reply.StatusCode), err: errors.New(message)}
}

func exitCodeOfStatus(status int) int {
	switch status {
	case http.StatusUnauthorized, http.StatusForbidden:
		return exitDenied
	case http.StatusNotFound:
		return exitNotFound
	case http.StatusServiceUnavailable:
		return exitUnavailable
	case http.StatusGatewayTimeout:
		return exitUnknown
	}
	return exitFailure
}

// fetch makes a request that may take any time, and decodes its JSON reply.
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

// fetchStatus makes a request that is answered with the node's status, within --timeout.
// Any request but a GET changes the cluster, so without a reply its outcome is unknown.
func (o *operator) fetchStatus(ctx context.Context, method, path string) (httpapi.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, o.timeout)
	defer cancel()
	var status httpapi.Status
	err := o.fetch(ctx, method, path, &status)
	if method != http.MethodGet && errors.Is(err, errNoReply) {
		err = &exitError{code: exitUnknown, err: fmt.Errorf("%w: %w", kverr.ErrUnknown, err)}
	}
	return status, err
}
