package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"kvd/cmd/kvd/server"
	"kvd/internal/netaddr"
)

const (
	devNodes = 3
	// devPortStep separates the nodes by port, since not every system has a second
	// loopback address.
	devPortStep = 100
)

func newDevCommand() *cobra.Command {
	o := server.DefaultOptions()
	var logging logFlags
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Run a three-node cluster on loopback",
		Long: "Run a durable three-node cluster in one process. Node n1 has the default ports,\n" +
			"n2 those plus 100, and n3 those plus 200.",
		Example: "  kvd dev\n  kvd get --addr :12150 /ping",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			o.Host = strings.Trim(o.Host, "[] ")
			if !netaddr.IsLoopback(net.JoinHostPort(o.Host, "0")) {
				return usagef("--host must be a loopback address: use 'kvd serve' for anything else")
			}
			log, err := logging.open(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			return log.finish(runDevCluster(cmd.Context(), o, log))
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&o.Data, "data", "kvd-dev", "the `directory` that holds each node's own")
	f.StringVar(&o.Host, "host", o.Host, "the loopback `address` at which every port listens")
	addNodeFlags(f, &o, &logging)
	return cmd
}

// runDevCluster runs all nodes until ctx ends or one of them stops. It returns the
// outcome of the first to stop, since the others only follow it.
func runDevCluster(ctx context.Context, shared server.Options, log nodeLog) error {
	ctx, stopAll := context.WithCancel(ctx)
	defer stopAll()
	var outcome error
	var first sync.Once
	var nodes sync.WaitGroup
	for _, node := range devOptions(shared) {
		nodes.Go(func() {
			named := nodeLog{logger: log.logger.With("node", node.ID), queue: log.queue}
			err := runNode(ctx, node, named)
			first.Do(func() { outcome = err })
			stopAll()
		})
	}
	nodes.Wait()
	return explainDevFailure(outcome)
}

// explainDevFailure replaces the advice about a port, which names flags that only serve has.
func explainDevFailure(err error) error {
	port, ok := errors.AsType[*server.ListenError](err)
	switch {
	case !ok:
		return err
	case errors.Is(port, syscall.EADDRINUSE):
		return fmt.Errorf("%s is already in use: stop what listens there, or give a new cluster "+
			"its own address and directory, as in --host 127.0.0.2 --data kvd-dev2", port.Addr)
	}
	return fmt.Errorf("%w; change --host", port.Cause)
}

// devOptions gives each node its own id, directory and ports, and all the same --cluster.
func devOptions(shared server.Options) (nodes [devNodes]server.Options) {
	var members []string
	for i := range nodes {
		o := shared
		o.ID = fmt.Sprintf("n%d", i+1)
		o.Data = filepath.Join(shared.Data, o.ID)
		for port, info := range server.Ports {
			if info.Number != 0 {
				o.Addrs[port] = net.JoinHostPort(o.Host, strconv.Itoa(info.Number+i*devPortStep))
			}
		}
		nodes[i] = o
		members = append(members, o.ID+"="+o.Addrs[server.Peer])
	}
	for i := range nodes {
		nodes[i].Cluster = strings.Join(members, ",")
	}
	return nodes
}
