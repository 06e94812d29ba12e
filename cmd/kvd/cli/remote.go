package cli

import (
	"cmp"
	"context"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"kvd/client"
	"kvd/internal/netaddr"
	"kvd/proto/obig/obigclient"
)

// remote is the flags with which a client command reaches a cluster.
type remote struct {
	credentials
	addrs   []string
	timeout time.Duration
}

func addRemoteFlags(cmd *cobra.Command) *remote {
	r := new(remote)
	flags := cmd.Flags()
	flags.StringArrayVar(&r.addrs, "addr", nil, "`NODES` as HOST:PORT,HOST:PORT or a doozer: URI (default $DOOZER_URI, or 127.0.0.1:12050)")
	flags.DurationVar(&r.timeout, "timeout", 10*time.Second, "how long to wait for a working node")
	r.addFlags(flags)
	return r
}

func (r *remote) config() (client.Config, error) {
	config := client.Config{Addrs: r.addrs, Role: r.role, Timeout: r.timeout}
	source := "--addr"
	if len(r.addrs) == 0 {
		source, config.Addrs = "DOOZER_URI", []string{os.Getenv("DOOZER_URI")}
	}
	if _, err := obigclient.ParseTargets(config.Addrs, netaddr.Obig); err != nil {
		return config, usagef("%s: %w", source, err)
	}
	if r.timeout <= 0 {
		return config, usagef("--timeout must be more than 0")
	}
	var passwordErr, tlsErr error
	config.Password, passwordErr = r.password()
	config.TLS, tlsErr = r.tlsConfig()
	return config, cmp.Or(passwordErr, tlsErr)
}

// use runs a job of any length with a client.
func (r *remote) use(ctx context.Context, job func(context.Context, *client.Client) error) error {
	config, err := r.config()
	if err != nil {
		return err
	}
	dialCtx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	c, err := client.Dial(dialCtx, config)
	if err != nil {
		return err
	}
	defer c.Close()
	return job(ctx, c)
}

// ask is use for a single request, which --timeout bounds as a whole.
func (r *remote) ask(ctx context.Context, request func(context.Context, *client.Client) error) error {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	return r.use(ctx, request)
}

// useText runs a job that needs commands which the client does not offer.
func (r *remote) useText(ctx context.Context, job func(*obigclient.Dialer, *obigclient.Conn) error) error {
	config, err := r.config()
	if err != nil {
		return err
	}
	dialer, err := obigclient.NewDialer(config.Addrs, config.Role, config.Password, config.TLS)
	if err != nil {
		return err
	}
	defer dialer.Close()
	conn, err := r.connectText(ctx, dialer)
	if err != nil {
		return err
	}
	return job(dialer, conn)
}

func (r *remote) connectText(ctx context.Context, dialer *obigclient.Dialer) (*obigclient.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	conn, _, err := dialer.Connect(ctx)
	return conn, err
}

// inParallel pipelines count requests, and stops at the first failure.
func inParallel(ctx context.Context, count int, request func(ctx context.Context, i int) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(requestsInFlight)
	for i := 0; i < count && groupCtx.Err() == nil; i++ {
		group.Go(func() error { return request(groupCtx, i) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
