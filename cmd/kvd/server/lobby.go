package server

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/httpapi"
	"kvd/proto/obig"
	"kvd/proto/wire"
	"kvd/service"
)

const signpostRequest = "GET " + httpapi.SignpostPath + " HTTP/"

// A lobby answers on the obigstore port from the moment that it is bound. A new node has
// no service until it has met its peers, and a silent port would look like a hung node.
// The lobby also gives out the node's httpapi.Signpost, for as long as the node runs.
type lobby struct {
	run      string
	httpAddr string
	// discreet keeps the peers' names and addresses from clients, which have not logged in.
	discreet bool

	missingPeers atomic.Pointer[string] // why the node cannot start yet, or nil
	inside       atomic.Pointer[inside] // nil until the node has started
	// done ends once the node has started, or has given up.
	done     context.Context
	markDone context.CancelFunc
}

// inside is what a lobby leads to.
type inside struct {
	service  *service.Service
	protocol wire.Protocol
}

func newLobby(httpAddr string, discreet bool) *lobby {
	l := &lobby{run: rand.Text(), httpAddr: httpAddr, discreet: discreet}
	l.done, l.markDone = context.WithCancel(context.Background())
	return l
}

// protocol is what the port is served with.
func (l *lobby) protocol() wire.Protocol {
	return wire.Protocol{Name: obig.Name, Verbs: obig.Verbs(), Serve: l.serve}
}

// open passes the clients that are waiting, and all later ones, on to protocol.
func (l *lobby) open(svc *service.Service, protocol wire.Protocol) {
	l.inside.Store(&inside{service: svc, protocol: protocol})
	l.markDone()
}

// close drops the clients that are waiting.
func (l *lobby) close() { l.markDone() }

// noteWaiting is raftfsm.Config.OnWaiting.
func (l *lobby) noteWaiting(obstacle error) {
	if obstacle == nil {
		l.missingPeers.Store(nil)
		return
	}
	detail := strings.Join(strings.Fields(obstacle.Error()), " ")
	if l.discreet {
		detail = "its log says for which"
	}
	// The limit keeps the reason within a line of the text protocol.
	reason := fmt.Sprintf("the node is waiting for its peers: %.200s", detail)
	l.missingPeers.Store(&reason)
}

// waiting says why the node cannot serve a client now. It is empty if it probably can.
func (l *lobby) waiting() string {
	in := l.inside.Load()
	missingPeers := l.missingPeers.Load()
	switch {
	case in == nil && missingPeers != nil:
		return *missingPeers
	case in == nil:
		return "the node is starting"
	case in.service.Status().Leader == "":
		return "the node has no leader, and is waiting for a majority of its peers"
	}
	return ""
}

func (l *lobby) serve(c *wire.Conn) error {
	wantsSignpost, err := startsWith(c, signpostRequest)
	if err != nil {
		return err
	}
	if wantsSignpost {
		return l.sendSignpost(c)
	}
	if l.inside.Load() == nil {
		if err := l.hold(c); err != nil {
			return err
		}
	}
	return l.inside.Load().protocol.Serve(c)
}

// startsWith reports whether the client's input starts with prefix, and consumes none of
// it. It waits for no byte beyond the first that differs, since the client may send none.
func startsWith(c *wire.Conn, prefix string) (bool, error) {
	for i := range len(prefix) {
		sent, err := c.Peek(i + 1)
		if err != nil || sent[i] != prefix[i] {
			return false, err
		}
	}
	return true, nil
}

func (l *lobby) sendSignpost(c *wire.Conn) error {
	signpost := httpapi.Signpost{Run: l.run, HTTPAddr: l.httpAddr, Waiting: l.waiting()}
	body, err := json.Marshal(signpost)
	if err != nil {
		return err
	}
	c.Send(fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n"+
		"X-Content-Type-Options: nosniff\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s",
		len(body), body))
	return nil
}

// hold returns nil once the node has started. A script may start a client along with
// its nodes, so missing peers get as long as a request gives a quorum. Then the client is
// sent the reason in place of the handshake's challenge.
func (l *lobby) hold(c *wire.Conn) error {
	patience := time.NewTicker(limits.QuorumWait)
	defer patience.Stop()
	for {
		select {
		case <-l.done.Done():
			if l.inside.Load() == nil {
				return kverr.ErrUnavailable
			}
			return c.NextFrame() // which gives the handshake its full time
		case <-c.Context().Done():
			return c.Context().Err()
		case <-patience.C:
			if reason := l.missingPeers.Load(); reason != nil {
				err := fmt.Errorf("%w: %s", kverr.ErrUnavailable, *reason)
				c.Send("-ERR " + err.Error() + "\r\n")
				return err
			}
		}
	}
}
