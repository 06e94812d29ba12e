// Package servicetest runs real nodes inside a test's process. It is a part of the
// kvd server and no supported API.
package servicetest

import (
	"fmt"
	"net"
	"sync"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/raftfsm"
	"kvd/raftfsm/machine"
	"kvd/service"
)

// Start returns a single node that is ready, and closes it when the test ends.
func Start(t testing.TB, adjust ...func(*service.Config)) *service.Service {
	t.Helper()
	return NewCluster(t, 1, adjust...).Nodes[0]
}

// Cluster is a set of nodes on loopback, named n1, n2 and so on.
type Cluster struct {
	// Nodes holds nil for a node that is stopped.
	Nodes   []*service.Service
	Configs []service.Config
	t       testing.TB
}

// NewCluster returns nodes that are ready, and closes them when the test ends.
func NewCluster(t testing.TB, size int, adjust ...func(*service.Config)) *Cluster {
	t.Helper()
	c := &Cluster{
		Nodes:   make([]*service.Service, size),
		Configs: make([]service.Config, size),
		t:       t,
	}
	var seeds []raftfsm.Seed
	for i := range c.Configs {
		node := raftfsm.Config{Name: fmt.Sprintf("n%d", i+1), Dir: t.TempDir(), Addr: "off"}
		if size > 1 {
			node.Listener = Listen(t, "127.0.0.1:0")
			node.Addr = node.Listener.Addr().String()
			seeds = append(seeds, raftfsm.Seed{Name: node.Name, Addr: node.Addr})
		}
		info := machine.Info{Doozer: node.Name + ":8047", Doozer08: node.Name + ":8046"}
		// Tests compare revisions, so a node takes none by itself unless a test asks for that.
		c.Configs[i] = service.Config{Node: node, Info: info, TickDelay: time.Hour}
	}
	t.Cleanup(func() {
		for i := range c.Nodes {
			c.Stop(i)
		}
	})
	errs := make([]error, size)
	var starting sync.WaitGroup
	for i := range c.Configs {
		c.Configs[i].Node.Founders = seeds
		for _, change := range adjust {
			change(&c.Configs[i])
		}
		starting.Go(func() { c.Nodes[i], errs[i] = service.Start(t.Context(), c.Configs[i]) })
	}
	starting.Wait()
	for i, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
		AwaitReady(t, c.Nodes[i])
	}
	return c
}

// Listen opens a listener for a node, which will close it.
func Listen(t testing.TB, addr string) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// AwaitReady fails the test if the node never becomes ready.
func AwaitReady(t testing.TB, s *service.Service) {
	t.Helper()
	select {
	case <-s.Ready():
	case <-time.After(testutil.Patience):
		t.Fatalf("node never became ready: %+v", s.Status())
	}
}

// Stop closes node i unless it is stopped.
func (c *Cluster) Stop(i int) {
	s := c.Nodes[i]
	if s == nil {
		return
	}
	c.Nodes[i] = nil
	if err := s.Close(); err != nil {
		c.t.Error(err)
	}
}

// Restart starts a stopped node again, and does not wait for it to be ready.
func (c *Cluster) Restart(i int) *service.Service {
	c.t.Helper()
	cfg := c.Configs[i]
	if cfg.Node.Listener != nil {
		cfg.Node.Listener = Listen(c.t, cfg.Node.Addr)
	}
	s, err := service.Start(c.t.Context(), cfg)
	if err != nil {
		c.t.Fatal(err)
	}
	c.Nodes[i] = s
	return s
}

// Leader waits for a running node to lead with a quorum, and returns its number from 0.
func (c *Cluster) Leader() (leader int) {
	c.t.Helper()
	testutil.Eventually(c.t, "a leader", func() bool {
		for i, s := range c.Nodes {
			if s == nil {
				continue
			}
			status := s.Status()
			if status.Leader == status.Name && s.CheckReady(c.t.Context()) == nil {
				leader = i
				return true
			}
		}
		return false
	})
	return leader
}
