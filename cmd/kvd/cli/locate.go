package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"kvd/internal/kverr"
	"kvd/proto/httpapi"
	"kvd/proto/obig/obigclient"
)

const (
	// headStart is how long one node of a list is waited for before the next is tried too.
	headStart = 250 * time.Millisecond
	// betterNodeWait is how long the rest of a list gets once a node without a leader has answered.
	betterNodeWait = 2 * time.Second
	// guessWait bounds the try of an address that may be wrong, while there is another.
	guessWait = 2 * time.Second
)

var (
	// errNoSignpost is the answer of an obigstore port of the first release.
	errNoSignpost = errors.New("it does not say why")
	errOtherNode  = errors.New("the port there is another node's")
)

// A locator finds a node's HTTP port, given the client ports that --addr names. It asks
// for the node's httpapi.Signpost. locate_files.go has the way to nodes that give none.
type locator struct {
	login httpNode // has all but an address
}

// A location is the outcome of looking for one node's HTTP port.
type location struct {
	node    httpNode
	waiting bool // the node has no leader
	err     error
}

// locate returns the HTTP port of the first of targets that has a leader, or failing
// that of one that answers. A node that is slow to answer does not hold up the next.
func (l locator) locate(ctx context.Context, targets []obigclient.Target) (httpNode, error) {
	var attempts sync.WaitGroup
	defer attempts.Wait()
	attemptCtx, cancel := context.WithTimeout(ctx, l.login.timeout)
	defer cancel()

	found := make([]location, len(targets))
	ended := make(chan int, len(targets))
	fallback := -1
	var settle <-chan time.Time
	for started, finished := 0, 0; finished < len(targets); {
		var headStartOver <-chan time.Time
		if started < len(targets) {
			i := started
			attempts.Go(func() {
				found[i] = l.locateOne(attemptCtx, targets[i])
				ended <- i
			})
			started++
			headStartOver = time.After(headStart)
		}
		select {
		case <-headStartOver:
		case <-settle:
			return found[fallback].node, nil
		case i := <-ended:
			finished++
			if found[i].err == nil && !found[i].waiting {
				return found[i].node, nil
			}
			if found[i].err == nil && fallback < 0 {
				fallback = i
				settle = time.After(betterNodeWait + time.Duration(len(targets))*headStart)
			}
		}
	}
	if fallback >= 0 {
		return found[fallback].node, nil
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return httpNode{}, ctx.Err()
	}
	err := notLocated(targets, found)
	byDoozer := func(target obigclient.Target) bool { return target.Doozer08 }
	if errors.Is(err, kverr.ErrUnavailable) && slices.ContainsFunc(targets, byDoozer) {
		err = l.explainUnavailable(ctx, targets, err)
	}
	return httpNode{}, err
}

// at returns the port at addr, with the login for the node that target names.
func (l locator) at(addr string, target obigclient.Target) httpNode {
	node := l.login
	node.addr = addr
	node.password = cmp.Or(node.password, target.Secret)
	node.direct = true
	return node
}

func (l locator) locateOne(ctx context.Context, target obigclient.Target) location {
	if target.Doozer08 {
		return l.locateByFiles(ctx, target)
	}
	signpost, err := l.readSignpost(ctx, target)
	switch {
	case errors.Is(err, errNoSignpost):
		return l.locateByFiles(ctx, target)
	case err != nil:
		return location{err: err}
	case signpost.HTTPAddr == "":
		return location{err: errors.New("its HTTP port is off")}
	}
	// The host that the user named comes first. What the node advertises may be a name
	// that only it knows, as when it listens on a wildcard.
	addrs := slices.Compact([]string{onHostOf(target.Addr, signpost.HTTPAddr), signpost.HTTPAddr})
	node, err := l.firstConfirmed(ctx, target, addrs, func(ctx context.Context, n httpNode) error {
		return n.confirmRun(ctx, signpost.Run)
	})
	return location{node: node, waiting: signpost.Waiting != "", err: err}
}

// readSignpost asks a client port for the way. If target is an HTTP port, the way leads there.
func (l locator) readSignpost(
	ctx context.Context, target obigclient.Target,
) (httpapi.Signpost, error) {
	var signpost httpapi.Signpost
	port := l.at(target.Addr, target).anonymous()
	reply, err := port.send(ctx, http.MethodGet, httpapi.SignpostPath)
	if err != nil {
		return signpost, explainSilence(err)
	}
	defer reply.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(reply.Body, maxErrorBody))
	run := reply.Header.Get(httpapi.RunHeader)
	switch {
	case run != "":
		return httpapi.Signpost{Run: run, HTTPAddr: target.Addr}, nil
	case reply.StatusCode == http.StatusBadRequest && strings.Contains(string(body), "obigstore"):
		return signpost, errNoSignpost
	}
	err = json.Unmarshal(body, &signpost)
	if err != nil || signpost.Run == "" {
		return signpost, fmt.Errorf("it answers %s, and is no node's client port", reply.Status)
	}
	return signpost, nil
}

// firstConfirmed returns the first of addrs that confirm finds to be target's HTTP port.
func (l locator) firstConfirmed(
	ctx context.Context, target obigclient.Target, addrs []string,
	confirm func(context.Context, httpNode) error,
) (httpNode, error) {
	var causes []string
	for i, addr := range addrs {
		wait := guessWait
		if i == len(addrs)-1 {
			wait = l.login.timeout
		}
		node := l.at(addr, target)
		guessCtx, cancel := context.WithTimeout(ctx, wait)
		err := confirm(guessCtx, node)
		cancel()
		if err == nil {
			return node, nil
		}
		causes = append(causes, addr+": "+shortCause(err))
	}
	return httpNode{}, fmt.Errorf("its HTTP port is out of reach (%s)", strings.Join(causes, "; "))
}

// confirmRun fails unless the port belongs to that run. It sends no password.
func (n httpNode) confirmRun(ctx context.Context, run string) error {
	reply, err := n.anonymous().send(ctx, http.MethodGet, "/healthz")
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	if reply.Header.Get(httpapi.RunHeader) != run {
		return errOtherNode
	}
	return nil
}

// onHostOf returns the port of addr on the host of other.
func onHostOf(other, addr string) string { return net.JoinHostPort(hostOf(other), portOf(addr)) }

func hostOf(addr string) string {
	host, _, _ := net.SplitHostPort(addr)
	return host
}

func portOf(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}
