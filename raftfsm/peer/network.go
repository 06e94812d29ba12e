// Package peer connects the nodes of one cluster. Before it carries anything, a
// connection proves the cluster key, if there is one, and both ends agree on
// the cluster and on which node was meant.
package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"kvd/internal/fsutil"
)

const (
	protocolVersion = 1
	greetingKind    = 'K'
	maxGreeting     = 4 << 10
	greetingTime    = 5 * time.Second
	// maxStrangers bounds the connections that have yet to greet. The oldest makes room.
	maxStrangers = 256
)

// greeting opens a connection. A node that has no cluster yet sends neither Cluster nor To.
type greeting struct {
	Version  int
	Cluster  string
	From, To string
	Addr     string // where From is reached
}

type verdict struct{ Refusal string }

// Config describes the local node.
type Config struct {
	// Listener is nil if the node has no peer port.
	Listener net.Listener
	ID, Addr string
	// Key is the cluster key, or nil for plain TCP.
	Key []byte
	// Serve handles one connection until it returns. From is empty for a caller that has no cluster yet.
	Serve func(*Conn)
	// Misdialled is told the id that a member of another cluster expected to find here.
	Misdialled func(id string)
}

// Network owns a node's peer port and all its peer connections.
type Network struct {
	cfg    Config
	tls    *tls.Config
	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu        sync.Mutex
	cluster   string
	open      map[*Conn]string // to the id that was dialled
	strangers []*Conn
	idle      map[string][]*Conn
	heard     map[string]string // the address that each node last gave for itself
}

// Start begins to accept peers. Until SetCluster, only callers without a cluster are let in.
func Start(cfg Config) (*Network, error) {
	n := &Network{cfg: cfg, open: map[*Conn]string{}, idle: map[string][]*Conn{}, heard: map[string]string{}}
	if cfg.Key != nil {
		var err error
		if n.tls, err = tlsConfig(cfg.Key); err != nil {
			return nil, err
		}
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	if cfg.Listener != nil {
		n.work.Go(n.acceptAll)
	}
	return n, nil
}

// SetCluster lets the members of that cluster in.
func (n *Network) SetCluster(id string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cluster = id
}

// Heard returns the address that a node last gave for itself, if it has called.
func (n *Network) Heard(id string) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.heard[id]
}

// Close ends every connection and waits for their handlers.
func (n *Network) Close() {
	n.cancel()
	if n.cfg.Listener != nil {
		_ = n.cfg.Listener.Close()
	}
	n.mu.Lock()
	for c := range n.open {
		c.abort()
	}
	n.mu.Unlock()
	n.work.Wait()
}

// abort closes c without the goodbye of TLS, which could block.
func (c *Conn) abort() {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		_ = secure.NetConn().Close()
	} else {
		_ = c.Close()
	}
}

func (n *Network) track(raw net.Conn, to string) *Conn {
	c := newConn(raw)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.open[c] = to
	if n.ctx.Err() != nil {
		c.abort()
	}
	return c
}

// Hangup closes a connection that Dial returned. It may be called more than once.
func (n *Network) Hangup(c *Conn) {
	c.abort()
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.open, c)
}

func (n *Network) acceptAll() {
	for {
		raw, err := n.cfg.Listener.Accept()
		if err != nil {
			select { // out of descriptors, most likely
			case <-n.ctx.Done():
				return
			case <-time.After(50 * time.Millisecond):
				continue
			}
		}
		if n.tls != nil {
			raw = tls.Server(raw, n.tls)
		}
		c := n.track(raw, "")
		n.addStranger(c)
		n.work.Go(func() {
			defer n.Hangup(c)
			if n.admit(c) {
				n.cfg.Serve(c)
			}
		})
	}
}

func (n *Network) addStranger(c *Conn) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.strangers = append(n.strangers, c); len(n.strangers) > maxStrangers {
		n.strangers[0].abort()
		n.strangers = n.strangers[1:]
	}
}

func (n *Network) admit(c *Conn) bool {
	c.Allow(greetingTime)
	var g greeting
	err := c.ReceiveJSON(&g)

	n.mu.Lock()
	n.strangers = slices.DeleteFunc(n.strangers, func(s *Conn) bool { return s == c })
	cluster := n.cluster
	if err == nil {
		if err = n.judge(g); err == nil && g.Cluster != "" {
			c.From, n.heard[g.From] = g.From, g.Addr
		}
	}
	n.mu.Unlock()

	if err != nil {
		if g.To != "" && g.To != n.cfg.ID && g.Cluster != cluster {
			n.cfg.Misdialled(g.To)
		}
		_ = c.SendJSON(greetingKind, verdict{err.Error()})
		return false
	}
	if c.SendJSON(greetingKind, verdict{}) != nil {
		return false
	}
	if c.From != "" {
		c.limit = maxFrame
		c.Allow(0)
	}
	return true
}

func (n *Network) judge(g greeting) error {
	switch {
	case g.Version > protocolVersion:
		return fsutil.CheckVersion("the caller's peer protocol", g.Version, protocolVersion)
	case g.Cluster == "":
		return nil
	case n.cluster == "":
		return errors.New("it has not joined a cluster")
	case g.Cluster != n.cluster:
		return errors.New("it belongs to another cluster")
	case g.To != "" && g.To != n.cfg.ID:
		return fmt.Errorf("it is node %s, not %s", n.cfg.ID, g.To)
	}
	return nil
}
