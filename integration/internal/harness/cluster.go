package harness

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"kvd/client"
	"kvd/integration/internal/check"
	"kvd/internal/testutil"
)

// Options describe a cluster. The zero value is three plain nodes.
type Options struct {
	Nodes int
	// Flags, Env and Failpoints are given to every node.
	Flags, Env, Failpoints []string
	// Proxied routes the links between peers through Cluster.Net. It cannot be used with
	// a cluster key.
	Proxied bool
	// Role, Password and TLS are the harness's own login, if Flags make the nodes ask for one.
	Role, Password string
	TLS            *tls.Config
}

// SmallSizes are failpoint settings under which a little data leads to
// checkpoints, snapshots, log trims and snapshot installs.
func SmallSizes() []string {
	return []string{
		"layer-bytes=65536", "tx-bytes=32768", "segment-bytes=32768",
		"trailing-bytes=65536", "snapshot-bytes=32768", "follower-memory-ms=500",
	}
}

// Cluster is a set of nodes that ends with its test. Its methods and those of
// its nodes belong to the test's goroutine.
type Cluster struct {
	Nodes []*Node
	// Net is nil unless the cluster is Proxied.
	Net *Network

	t       testing.TB
	options Options
	http    *http.Client
	scheme  string
}

// Start bootstraps a cluster of nodes n1, n2... and waits until all are ready.
func Start(t testing.TB, options Options) *Cluster {
	t.Helper()
	c := New(t, options)
	c.StartAll()
	return c
}

// New gives a cluster's nodes their names, directories and addresses, and starts nothing.
func New(t testing.TB, options Options) *Cluster {
	t.Helper()
	c := &Cluster{t: t, options: options, scheme: "http"}
	transport := &http.Transport{TLSClientConfig: options.TLS, DisableKeepAlives: true}
	c.http = &http.Client{Transport: transport}
	if options.TLS != nil {
		c.scheme = "https"
	}
	if options.Proxied {
		c.Net = newNetwork(t)
	}
	if options.Nodes == 0 {
		options.Nodes = 3
	}
	var members []string
	for i := range options.Nodes {
		n := c.Add(fmt.Sprint("n", i+1))
		members = append(members, n.Name+"="+n.Advertised)
	}
	if len(members) > 1 {
		for _, n := range c.Nodes {
			n.Seed = []string{"--cluster", strings.Join(members, ",")}
		}
	}
	return c
}

// Add prepares one more node, without a Seed, and does not start it.
func (c *Cluster) Add(name string) *Node {
	c.t.Helper()
	addrs := Addrs(c.t)
	n := &Node{
		Name:         name,
		Dir:          filepath.Join(c.t.TempDir(), name),
		cluster:      c,
		t:            c.t,
		DoozerAddr:   addrs[0],
		Doozer08Addr: addrs[1],
		ObigAddr:     addrs[2],
		SHPAddr:      addrs[3],
		PacketAddr:   addrs[4],
		HTTPAddr:     addrs[5],
		PeerAddr:     addrs[6],
		Advertised:   addrs[6],
		Flags:        slices.Clone(c.options.Flags),
		Env:          slices.Clone(c.options.Env),
		Failpoints:   slices.Clone(c.options.Failpoints),
	}
	if c.Net != nil {
		n.Advertised = addrs[7]
		c.Net.proxy(name, n.Advertised, n.PeerAddr)
	}
	c.Nodes = append(c.Nodes, n)
	return n
}

// Join starts a new node with --join and waits until it is ready, which may be before it votes.
func (c *Cluster) Join(name string, flags ...string) *Node {
	c.t.Helper()
	through := c.Leader()
	n := c.Add(name)
	n.Seed = []string{"--join", through.Advertised}
	n.Flags = append(n.Flags, flags...)
	n.Start()
	n.WaitReady()
	return n
}

// Forget kills a node and takes it off the list of nodes. It does not tell the cluster.
func (c *Cluster) Forget(n *Node) {
	n.Kill()
	c.Nodes = c.Others(n)
}

// Others returns all nodes but the given ones.
func (c *Cluster) Others(but ...*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool {
		return slices.Contains(but, n)
	})
}

// StartAll starts the nodes that do not run and waits until all are ready.
func (c *Cluster) StartAll() {
	c.t.Helper()
	for _, n := range c.Nodes {
		if n.Process == nil || !n.Running() {
			n.Start()
		}
	}
	for _, n := range c.Nodes {
		n.WaitReady()
	}
}

// Leader waits until the given nodes, or else all that are up, agree on one of themselves.
func (c *Cluster) Leader(among ...*Node) (leader *Node) {
	c.t.Helper()
	if len(among) == 0 {
		among = c.Nodes
	}
	testutil.Retry(c.t, "a leader", func() error {
		var names []string
		for _, n := range among {
			if !n.Up() {
				continue
			}
			status, err := n.Status()
			if err != nil {
				return err
			}
			names = append(names, status.Leader)
			if status.Leader == n.Name {
				leader = n
			}
		}
		if len(slices.Compact(slices.Clone(names))) != 1 {
			return fmt.Errorf("the nodes name %q", names)
		}
		if leader == nil || leader.Name != names[0] {
			return errors.New("the leader is not among the nodes asked")
		}
		return nil
	})
	return leader
}

// Follower returns a node that is up and does not lead.
func (c *Cluster) Follower() *Node {
	c.t.Helper()
	others := c.Others(c.Leader())
	return others[slices.IndexFunc(others, (*Node).Up)]
}

// CompareReplicas has all members hash their data at one revision, and fails the test
// if they differ.
func (c *Cluster) CompareReplicas() {
	c.t.Helper()
	var replicas []check.Replica
	testutil.Retry(c.t, "a hash of every member", func() error {
		var reply struct {
			Revision int64
			Members  []struct{ ID, Hash, Error string }
		}
		body, err := c.Leader().fetch(http.MethodPost, "/v1/hashes")
		if err != nil {
			return err
		}
		if err := json.Unmarshal(body, &reply); err != nil {
			return err
		}
		replicas = nil
		for _, m := range reply.Members {
			if m.Hash == "" {
				return fmt.Errorf("%s: %s", m.ID, m.Error)
			}
			replica := check.Replica{Node: m.ID, Rev: reply.Revision, Hash: m.Hash}
			replicas = append(replicas, replica)
		}
		return nil
	})
	if err := check.ReplicasEqual(replicas); err != nil {
		c.t.Error(err)
	}
}

// Client connects the Go client, until the test ends, to the first of the given
// nodes that answers, or else to the first of all.
func (c *Cluster) Client(nodes ...*Node) *client.Client {
	c.t.Helper()
	if len(nodes) == 0 {
		nodes = c.Nodes
	}
	cfg := client.Config{Role: c.options.Role, Password: c.options.Password, TLS: c.options.TLS}
	for _, n := range nodes {
		cfg.Addrs = append(cfg.Addrs, n.ObigAddr)
	}
	ctx, cancel := context.WithTimeout(c.t.Context(), testutil.Patience)
	defer cancel()
	kv, err := client.Dial(ctx, cfg)
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { kv.Close() })
	return kv
}
