package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

const (
	nodeCount      = 3
	maxConnections = 16
	// patience bounds each wait for something that a working cluster does in moments.
	patience     = time.Minute
	pollInterval = 10 * time.Millisecond
)

// A cluster is processes of one system, each on a loopback address of its own.
type cluster struct {
	system
	dir   string
	hosts []string
	nodes []*process
	data  *dataset
}

// startCluster returns a cluster that serves. The caller must destroy it.
func startCluster(ctx context.Context, s system, o options) (*cluster, error) {
	hosts, err := freeHosts(o.subnet, o.nodes, s.ports())
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(o.dir, s.name())
	if err != nil {
		return nil, err
	}
	c := &cluster{system: s, dir: dir, hosts: hosts, nodes: make([]*process, o.nodes)}
	for i := range c.nodes {
		err = errors.Join(err, c.start(i))
	}
	if err == nil {
		err = c.awaitAll(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, c.destroy())
	}
	return c, nil
}

// freeHosts returns an address for each node. It fails if one of the ports is taken
// there, so that the benchmark never measures a server that it did not start.
func freeHosts(subnet string, nodes int, ports []string) ([]string, error) {
	var hosts []string
	for i := range nodes {
		host := fmt.Sprintf("%s.%d.%d", subnet, os.Getpid()%256, i+1)
		for _, port := range ports {
			listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
			if err != nil {
				return nil, err
			}
			listener.Close()
		}
		hosts = append(hosts, host)
	}
	return hosts, nil
}

func nodeName(i int) string { return fmt.Sprintf("n%d", i+1) }

func (c *cluster) dataDir(i int) string { return filepath.Join(c.dir, nodeName(i)) }

func (c *cluster) start(i int) error {
	args, err := c.command(c.hosts, i, c.dataDir(i))
	if err != nil {
		return err
	}
	p, err := startProcess(args, c.dataDir(i)+".log")
	if err != nil {
		return err
	}
	c.nodes[i] = p
	return nil
}

// destroy kills the nodes and removes their data.
func (c *cluster) destroy() error {
	var err error
	for _, p := range c.nodes {
		if p != nil {
			err = errors.Join(err, p.stop(context.Background(), syscall.SIGKILL))
		}
	}
	return errors.Join(err, os.RemoveAll(c.dir))
}

// failure reports the nodes that have exited.
func (c *cluster) failure() error {
	var err error
	for _, p := range c.nodes {
		err = errors.Join(err, p.failure())
	}
	return err
}

// await repeats try until it succeeds.
func (c *cluster) await(ctx context.Context, what string, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, errors.New("timed out"))
	defer cancel()
	for {
		err := try(ctx)
		if err == nil {
			return nil
		}
		exited := c.failure()
		expired := sleep(ctx, pollInterval)
		if stop := errors.Join(exited, expired); stop != nil {
			return fmt.Errorf("wait for %s: %w (last: %w)", what, stop, err)
		}
	}
}

// awaitRead waits until node i serves a linearizable read.
func (c *cluster) awaitRead(ctx context.Context, i int) error {
	return c.await(ctx, nodeName(i)+" to serve", func(ctx context.Context) error {
		// A client that dials before the node listens would pause before it tries again.
		if _, err := c.status(ctx, c.hosts[i]); err != nil {
			return err
		}
		conn, err := c.dial(ctx, c.hosts[i])
		if err != nil {
			return err
		}
		defer conn.close()
		_, _, err = conn.get(ctx, "/absent")
		return err
	})
}

func (c *cluster) awaitAll(ctx context.Context) error {
	return inParallel(ctx, len(c.nodes), len(c.nodes), c.awaitRead)
}

// leader waits until one node leads and the others share its term.
func (c *cluster) leader(ctx context.Context) (leader int, term uint64, err error) {
	err = c.await(ctx, "a leader", func(ctx context.Context) error {
		var terms []uint64
		leaders := 0
		for i, host := range c.hosts {
			s, err := c.status(ctx, host)
			if err != nil {
				return err
			}
			if s.leads {
				leader = i
				term = s.term
				leaders++
			}
			if s.term != 0 {
				terms = append(terms, s.term)
			}
		}
		if leaders != 1 || len(slices.Compact(terms)) != 1 {
			return fmt.Errorf("%d nodes lead", leaders)
		}
		return nil
	})
	return leader, term, err
}
