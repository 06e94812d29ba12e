package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/netaddr"
	"kvd/proto/httpapi"
	"kvd/proto/obig/obigclient"
)

// explainWait bounds the question why a node could not be used.
const explainWait = 500 * time.Millisecond

// notLocated makes one error of the failures of all nodes. A wrong password or an
// untrusted certificate is reported alone, since trying again would not help.
func notLocated(targets []obigclient.Target, failures []location) error {
	const advice = "check --addr, or name a node's HTTP port with --http"
	var causes []string
	for i, failure := range failures {
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](failure.err)
		switch {
		case untrusted:
			return fmt.Errorf("%s: %w; check --tls-ca and the name in --addr",
				targets[i].Addr, failure.err)
		case errors.Is(failure.err, kverr.ErrDenied):
			return fmt.Errorf("%s: %w; see --password-file, or name its HTTP port with --http",
				targets[i].Addr, failure.err)
		}
		causes = append(causes, targets[i].Addr+": "+shortCause(failure.err))
	}
	return fmt.Errorf("%w: %s; %s", kverr.ErrUnavailable, strings.Join(causes, "; "), advice)
}

// shortCause says why a node failed, in the words of one who has just named it.
func shortCause(err error) string {
	netErr, _ := errors.AsType[*net.OpError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case plain:
		return "it does not speak TLS"
	case errors.Is(err, context.DeadlineExceeded):
		return "no answer in time"
	case netErr != nil && netErr.Op == "dial":
		return strings.TrimPrefix(netErr.Err.Error(), "connect: ")
	}
	return strings.TrimPrefix(err.Error(), kverr.ErrUnavailable.Error()+": ")
}

// explainSilence gives the likely causes if a port took a connection and sent no reply.
func explainSilence(err error) error {
	netErr, _ := errors.AsType[*net.OpError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	if plain || untrusted || (netErr != nil && netErr.Op == "dial") {
		return err
	}
	return errors.New("no answer (the node is hung, this is not its client port, " +
		"or only one side uses TLS)")
}

// explainUnavailable returns a better error than cause if any of targets says that it
// is waiting. Such a node lets a client wait too, so a short --timeout ends in silence.
func (l locator) explainUnavailable(
	ctx context.Context, targets []obigclient.Target, cause error,
) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), explainWait)
	defer cancel()
	signposts := make([]httpapi.Signpost, len(targets))
	failures := make([]error, len(targets))
	var questions sync.WaitGroup
	for i, target := range targets {
		failures[i] = errNoSignpost
		if target.Doozer08 && portOf(target.Addr) == strconv.Itoa(netaddr.Doozer08) {
			// That port cannot say, but the node's others are likely to be the defaults too.
			client := net.JoinHostPort(hostOf(target.Addr), strconv.Itoa(netaddr.Obig))
			target = obigclient.Target{Addr: client}
		}
		if !target.Doozer08 {
			questions.Go(func() { signposts[i], failures[i] = l.readSignpost(ctx, target) })
		}
	}
	questions.Wait()

	isWaiting := func(s httpapi.Signpost) bool { return s.Waiting != "" }
	if !slices.ContainsFunc(signposts, isWaiting) {
		return cause
	}
	var causes []string
	for i, target := range targets {
		reason := cmp.Or(signposts[i].Waiting, "no answer in time")
		if failures[i] != nil {
			reason = shortCause(failures[i])
		}
		causes = append(causes, target.Addr+": "+reason)
	}
	return fmt.Errorf("%w: %s", kverr.ErrUnavailable, strings.Join(causes, "; "))
}
