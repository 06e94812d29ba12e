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
	"time"

	"kvd/internal/kverr"
	"kvd/proto/httpapi"
)

// maxErrorBody bounds what is read of a reply that reports a failure.
const maxErrorBody = 64 << 10

// httpNode is one node's HTTP port, and how to get in.
type httpNode struct {
	addr           string
	role, password string
	tls            *tls.Config // nil for a plain connection
	// timeout bounds only the connecting, as a backup or a hash takes as long as it takes.
	timeout time.Duration
	// direct is set if addr was found from --addr, and so is no proxy's.
	direct bool
}

// anonymous returns the port without the password, for as long as it may be a stranger's.
func (n httpNode) anonymous() httpNode {
	n.password = ""
	return n
}

// send returns the reply, whatever its status. The caller closes its body.
func (n httpNode) send(ctx context.Context, method, path string) (*http.Response, error) {
	root := url.URL{Scheme: "http", Host: n.addr}
	if n.tls != nil {
		root.Scheme = "https"
	}
	req, err := http.NewRequestWithContext(ctx, method, root.String()+path, nil)
	if err != nil {
		return nil, err
	}
	if n.password != "" {
		req.SetBasicAuth(n.role, n.password)
	}
	if n.direct {
		// The client ports answer to any name of the node. This one, for fear of browsers,
		// answers only to those that the node knows of, and always to localhost.
		req.Host = "localhost"
	}
	// A bare transport uses no proxy and follows no redirect, so the password goes
	// only to the node that was named.
	dialer := net.Dialer{Timeout: n.timeout}
	transport := http.Transport{
		DialContext:         dialer.DialContext,
		TLSClientConfig:     n.tls,
		TLSHandshakeTimeout: n.timeout,
		DisableKeepAlives:   true,
	}
	return transport.RoundTrip(req)
}

// request returns a successful reply, whose body the caller closes.
func (n httpNode) request(ctx context.Context, method, path string) (*http.Response, error) {
	reply, err := n.send(ctx, method, path)
	if err != nil {
		return nil, transportError(n.addr, err)
	}
	if reply.StatusCode != http.StatusOK {
		defer reply.Body.Close()
		return nil, replyError(n.addr, reply)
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
	err := json.Unmarshal(body, &failure)
	if err != nil || failure.Error == "" {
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
func (n httpNode) fetch(ctx context.Context, method, path string, into any) error {
	reply, err := n.request(ctx, method, path)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if err := json.NewDecoder(reply.Body).Decode(into); err != nil {
		return fmt.Errorf("the reply of %s is not a node's: %w", n.addr, err)
	}
	return nil
}

// fetchStatus makes a request that is answered with the node's status, within --timeout.
// Any request but a GET changes the cluster, so without a reply its outcome is unknown.
func (n httpNode) fetchStatus(ctx context.Context, method, path string) (httpapi.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, n.timeout)
	defer cancel()
	var status httpapi.Status
	err := n.fetch(ctx, method, path, &status)
	if method != http.MethodGet && errors.Is(err, errNoReply) {
		err = &exitError{code: exitUnknown, err: fmt.Errorf("%w: %w", kverr.ErrUnknown, err)}
	}
	return status, err
}

// label names the node's cluster, as of a status that the node has sent.
func (n httpNode) label(status httpapi.Status) clusterLabel {
	return clusterLabel{name: status.Cluster, place: "at " + n.addr, rev: status.Revision}
}
