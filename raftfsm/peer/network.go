// Package peer connects the nodes of one cluster. Before it carries anything, a
// connection proves the cluster key, if there is one, and both ends agree on
// the cluster and on which node was meant. The package is a part of the kvd
// server and no supported API.
package peer

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"sync"
	"time"

	"kvd/internal/netaddr"
	"kvd/internal/version"
)

// Config describes the local node.
type Config struct {
	// Listener is nil if the node has no peer port.
	Listener net.Listener
	ID, Addr string
	// Key is the cluster key, or nil for plain TCP.
	Key []byte
	// DialTime bounds connecting to a node, and then greeting it. 0 means a second.
	DialTime time.Duration
	// Serve handles one connection, which is closed when it returns. The
	// connection's From is empty for a caller that has no cluster yet.
	Serve func(*Conn)
	// Taking, if set, is told the id of a node for as long as a long message to it keeps arriving.
	Taking func(id string)
	// Misdialled is told when a member of another cluster calls for another node.
	Misdialled func(Misdial)
}

// A Misdial is a call that was refused, as it was meant for a node of another cluster.
type Misdial struct {
	Wanted     string // that node's id
	CallerAddr string
}

// Network owns a node's peer port and all its peer connections.
type Network struct {
	cfg    Config
	tls    *tls.Config
	names  *netaddr.Resolver
	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu         sync.Mutex
	cluster    string
	version    int                // the cluster's
	open       map[*Conn]string   // every connection, with the id that was dialled if there is one
	ungreeted  []*Conn            // accepted connections that have yet to greet, oldest first
	idle       map[string][]*Conn // the pool, by node id
	advertised map[string]string  // the address that each node last gave for itself
}

// Start begins to accept peers. Until SetCluster, only callers without a cluster are let in.
func Start(cfg Config) (*Network, error) {
	cfg.DialTime = cmp.Or(cfg.DialTime, defaultDialTime)
	if cfg.Taking == nil {
		cfg.Taking = func(string) {}
	}
	n := &Network{
		cfg:        cfg,
		version:    version.First,
		open:       map[*Conn]string{},
		idle:       map[string][]*Conn{},
		advertised: map[string]string{},
	}
	if cfg.Key != nil {
		var err error
		n.tls, err = tlsConfig(cfg.Key)
		if err != nil {
			return nil, err
		}
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.names = netaddr.NewResolver(net.DefaultResolver.LookupHost)
	n.names.KeepGoneNames = true // the greeting finds out if another node has the address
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

// SetVersion turns away, from now on, the nodes that do not speak that version.
func (n *Network) SetVersion(clusterVersion int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.version = clusterVersion
}

// DialTime returns how long a node is given to answer a greeting.
func (n *Network) DialTime() time.Duration { return n.cfg.DialTime }

// AdvertisedAddr returns the address that a node last gave for itself, if it has called.
func (n *Network) AdvertisedAddr(id string) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.advertised[id]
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
	n.names.Close()
}

// track registers a connection, so that Close and Drop can end it.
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
