package peer

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"time"
)

const (
	dialTime = time.Second
	maxIdle  = 6 // connections to one node
)

// Target is a node to dial. Without an ID, whichever node is at Addr will do.
type Target struct{ ID, Addr string }

// Dial opens a connection that the caller must give to Hangup. A node is
// sought where it last said it is, so it is found again after it moves.
func (n *Network) Dial(to Target) (*Conn, error) {
	n.mu.Lock()
	addr := cmp.Or(n.heard[to.ID], to.Addr)
	hello := greeting{Version: protocolVersion, Cluster: n.cluster, From: n.cfg.ID, To: to.ID, Addr: n.cfg.Addr}
	n.mu.Unlock()

	ctx, cancel := context.WithTimeout(n.ctx, dialTime)
	defer cancel()
	raw, err := (&net.Dialer{LocalAddr: n.source(addr)}).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	if n.tls != nil {
		raw = tls.Client(raw, n.tls)
	}
	c := n.track(raw, to.ID)
	c.Allow(dialTime)
	var answer verdict
	if err = c.SendJSON(greetingKind, hello); err == nil {
		err = c.ReceiveJSON(&answer)
	}
	var notTLS tls.RecordHeaderError
	switch {
	case errors.Is(err, io.EOF) || errors.As(err, &notTLS):
		err = fmt.Errorf("%s is no kvd peer port, or only one side has --cluster-key-file", addr)
	case err != nil:
		err = fmt.Errorf("greeting %s: %w", addr, err)
	case answer.Refusal != "":
		err = fmt.Errorf("%s refuses: %s", addr, answer.Refusal)
	default:
		c.limit = maxFrame
		c.Allow(0)
		return c, nil
	}
	n.Hangup(c)
	return nil, err
}

// source makes nodes that share a machine call from their own loopback
// addresses, so that a firewall or a proxy can tell them apart.
func (n *Network) source(addr string) net.Addr {
	if n.cfg.Listener == nil {
		return nil
	}
	own, ok := n.cfg.Listener.Addr().(*net.TCPAddr)
	to, err := netip.ParseAddrPort(addr)
	if !ok || err != nil || !own.IP.IsLoopback() || own.IP.To4() == nil || !to.Addr().IsLoopback() || !to.Addr().Is4() {
		return nil
	}
	return &net.TCPAddr{IP: own.IP}
}

// Exchange runs one request and its reply on a pooled connection. It may run
// twice, since a connection can die unnoticed while it is idle.
func (n *Network) Exchange(to Target, timeout time.Duration, talk func(*Conn) error) error {
	for c := n.takeIdle(to.ID); ; c = nil {
		reused := c != nil
		if !reused {
			var err error
			if c, err = n.Dial(to); err != nil {
				return err
			}
		}
		c.Allow(timeout)
		err := talk(c)
		if err == nil {
			n.putIdle(to.ID, c)
			return nil
		}
		n.Hangup(c)
		if !reused || errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) {
			return err
		}
	}
}

func (n *Network) takeIdle(id string) *Conn {
	n.mu.Lock()
	defer n.mu.Unlock()
	idle := n.idle[id]
	if len(idle) == 0 {
		return nil
	}
	n.idle[id] = idle[:len(idle)-1]
	return idle[len(idle)-1]
}

func (n *Network) putIdle(id string, c *Conn) {
	n.mu.Lock()
	_, alive := n.open[c]
	keep := alive && id != "" && len(n.idle[id]) < maxIdle
	if keep {
		n.idle[id] = append(n.idle[id], c)
	}
	n.mu.Unlock()
	if !keep {
		n.Hangup(c)
	}
}

// Drop ends every connection that was dialled to a node, so that nothing goes
// on waiting for one that is cut off.
func (n *Network) Drop(id string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c, to := range n.open {
		if to == id && id != "" {
			c.abort()
			delete(n.open, c)
		}
	}
	delete(n.idle, id)
}
