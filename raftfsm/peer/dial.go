package peer

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"kvd/internal/version"
)

const (
	defaultDialTime = time.Second
	// maxIdle bounds the pooled connections to one node.
	maxIdle = 6
)

// Target is a node to dial. Without an ID, whichever node is at Addr will do.
type Target struct {
	ID, Addr string
	// Foreign has the caller name no cluster, so that a node of any cluster answers it.
	Foreign bool
}

// Dial opens a connection that the caller must give to Hangup. It prefers the
// address that the node last advertised to to.Addr, so a node that has moved is
// found again once it has called.
func (n *Network) Dial(to Target) (*Conn, error) {
	n.mu.Lock()
	addr := cmp.Or(n.advertised[to.ID], to.Addr)
	g := greeting{
		Version: n.version,
		Newest:  version.Newest,
		Cluster: n.cluster,
		From:    n.cfg.ID,
		To:      to.ID,
		Addr:    n.cfg.Addr,
	}
	n.mu.Unlock()
	if to.Foreign {
		g.Cluster = ""
		g.Version = version.First
	}

	raw, err := n.connect(addr)
	if err != nil {
		return nil, err
	}
	if n.tls != nil {
		raw = tls.Client(raw, n.tls)
	}
	c := n.track(raw, to.ID)
	c.SetTimeout(n.cfg.DialTime)
	if err := greet(c, g, addr); err != nil {
		n.Hangup(c)
		return nil, err
	}
	c.pulses.heard = func() { n.cfg.Taking(to.ID) }
	c.trust()
	return c, nil
}

// greet fails unless the node at addr accepts the greeting.
func greet(c *Conn, g greeting, addr string) error {
	var answer greetingReply
	err := c.SendJSON(greetingKind, g)
	if err == nil {
		err = c.ReceiveJSON(&answer)
	}
	var notTLS tls.RecordHeaderError
	switch {
	case errors.Is(err, io.EOF) || errors.As(err, &notTLS):
		return fmt.Errorf("%s is no kvd peer port, or only one side has --cluster-key-file", addr)
	case err != nil:
		return fmt.Errorf("greeting %s: %w", addr, err)
	case answer.Refusal != "":
		return fmt.Errorf("%s refuses: %s", addr, answer.Refusal)
	}
	return nil
}

// Exchange calls talk, which sends one request and reads its reply, on a pooled
// connection. An idle connection can die unnoticed, so if talk fails on one it is
// called again on a new one, unless it timed out or this node closed the connection.
func (n *Network) Exchange(to Target, timeout time.Duration, talk func(*Conn) error) error {
	pooled := n.takeIdle(to.ID)
	if pooled != nil {
		err := n.exchangeOn(pooled, to.ID, timeout, talk)
		if err == nil || errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) {
			return err
		}
	}
	c, err := n.Dial(to)
	if err != nil {
		return err
	}
	return n.exchangeOn(c, to.ID, timeout, talk)
}

// exchangeOn calls talk, and then returns c to the pool or closes it.
func (n *Network) exchangeOn(
	c *Conn, id string, timeout time.Duration, talk func(*Conn) error,
) error {
	c.SetTimeout(timeout)
	if err := talk(c); err != nil {
		n.Hangup(c)
		return err
	}
	n.putIdle(id, c)
	return nil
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
// on waiting for a node that is cut off.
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
