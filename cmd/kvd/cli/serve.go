package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"kvd/cmd/kvd/server"
)

func newServeCommand() *cobra.Command {
	o := server.DefaultOptions()
	var logging logFlags
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a node",
		Long: "Run a node: with no flags, a durable single one on 127.0.0.1.\n\n" +
			"SIGINT and SIGTERM hand leadership over and stop it. SIGHUP reloads the role file and\n" +
			"the certificate. DOOZER_RWSECRET and DOOZER_ROSECRET set doozer's two secrets.",
		Example: "  kvd serve\n" +
			"  kvd serve --id n1 --data d1 --host 127.0.1.1 " +
			"--cluster n1=127.0.1.1,n2=127.0.1.2,n3=127.0.1.3\n" +
			"  kvd serve --id n4 --data d4 --host 127.0.1.4 --join 127.0.1.1",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			log, err := logging.open(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			return log.finish(runNode(cmd.Context(), o, log))
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&o.ID, "id", o.ID, "this node's `name`")
	f.StringVar(&o.Data, "data", o.Data, "the data `directory`")
	f.StringVar(&o.Host, "host", o.Host, "the `address` at which every port listens")
	f.StringVar(&o.Advertise, "advertise", "",
		"the `host` that others are given; with :PORT, their peer port too")
	f.StringVar(&o.Cluster, "cluster", "", "bootstrap a cluster of these nodes: `NAME=HOST[:PORT],...`")
	f.StringVar(&o.Join, "join", "", "join the cluster of these peers: `HOST[:PORT],...`")
	f.BoolVar(&o.Replica, "replica", false, "with --join, stay a non-voter")
	f.StringVarP(&o.ClusterName, "cluster-name", "c", o.ClusterName,
		"the `name` that a new cluster has under /ctl")
	f.DurationVar(&o.ElectionTimeout, "election-timeout", o.ElectionTimeout,
		"how long a silent leader is waited for, 100ms to 1m; raise it for distant members")
	addPortFlags(f, &o)
	f.StringVar(&o.AuthFile, "auth-file", "", "the `file` of roles")
	f.StringVar(&o.TLSCert, "tls-cert", "", "the certificate `file` of the client and HTTP ports")
	f.StringVar(&o.TLSKey, "tls-key", "", "the `file` of that certificate's key")
	f.StringVar(&o.ClusterKeyFile, "cluster-key-file", "",
		"the `file` of the key that peers must prove")
	f.StringVar(&o.HTTPNames, "http-names", "",
		"further host `NAMES` by which the HTTP port may be asked for, with commas")
	f.BoolVar(&o.Insecure, "insecure", false,
		"listen beyond loopback without roles or a cluster key")
	addNodeFlags(f, &o, &logging)
	return cmd
}

// addPortFlags adds the --NAME-addr flag of each port.
func addPortFlags(f *pflag.FlagSet, o *server.Options) {
	// These are doozerd's flags for the same ports.
	shorthands := map[server.Port]string{server.Doozer08: "l", server.HTTP: "w"}
	for port, info := range server.Ports {
		byDefault := server.Off
		if info.Number != 0 {
			byDefault = "port " + strconv.Itoa(info.Number)
		}
		f.StringVarP(&o.Addrs[port], info.Flag(), shorthands[server.Port(port)], "",
			fmt.Sprintf("`HOST:PORT` or off, for %s (default %s)", info.Speaks, byDefault))
	}
}

// addNodeFlags adds the flags that serve and dev share.
func addNodeFlags(f *pflag.FlagSet, o *server.Options, logging *logFlags) {
	f.Int64Var(&o.History, "history", o.History, "how many `revisions` stay readable")
	addSizeFlag(f, &o.MaxStoreBytes, "max-store-bytes",
		"the greatest `size` of live keys and values, such as 8GB")
	f.StringVar(&o.ReadMode, "read-mode", o.ReadMode,
		"linearizable, or local for faster reads that may be stale")
	f.BoolVar(&o.Pprof, "pprof", false, "serve /debug/pprof on the HTTP port")
	f.StringVar(&logging.level, "log-level", "info", "debug, info, warn or error")
	f.StringVar(&logging.format, "log-format", "text", "text or json")
}

// runNode starts a node, serves until ctx ends or the node cannot go on, and stops it.
// An interruption is no failure, even during the start.
func runNode(ctx context.Context, o server.Options, log nodeLog) error {
	o.RWSecret = os.Getenv("DOOZER_RWSECRET")
	o.ROSecret = os.Getenv("DOOZER_ROSECRET")
	o.LogQueue = log.queue
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	defer signal.Stop(reload)
	node, err := server.Start(ctx, o, log.logger, log.fatal)
	if errors.Is(err, context.Canceled) {
		return nil
	}
	if err != nil {
		return err
	}
	runErr := node.Run(ctx, reload)
	log.logger.Info("stopping")
	if err := node.Stop(); err != nil {
		return err
	}
	if runErr != nil {
		return runErr
	}
	log.logger.Info("stopped")
	return nil
}
