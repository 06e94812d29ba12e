package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"kvd/client"
	"kvd/proto/obig/obigclient"
)

// requestsInFlight bounds the requests that inParallel has under way.
const requestsInFlight = 256

// remote holds the flags with which a client command reaches a cluster.
type remote struct {
	credentials
	cmd     *cobra.Command
	addrs   addrFlag
	timeout time.Duration
	targets []obigclient.Target // what addrs stands for, once config has run
}

// addRemoteFlags adds the flags to cmd. The result is filled in when they are parsed.
func addRemoteFlags(cmd *cobra.Command) *remote {
	r := &remote{cmd: cmd}
	flags := cmd.Flags()
	r.addrs.addTo(flags)
	flags.DurationVar(&r.timeout, "timeout", 10*time.Second, "how long to wait for a working node")
	r.addFlags(flags)
	return r
}

// config checks the flags, and reads the files that they name.
func (r *remote) config() (config client.Config, err error) {
	// Dialling parses the addresses again, but its error would not be a usage error.
	r.targets, err = r.addrs.targets()
	if err != nil {
		return client.Config{}, err
	}
	r.noteFallback()
	if r.timeout <= 0 {
		return client.Config{}, usagef("--timeout must be more than 0")
	}
	password, err := r.password()
	if err != nil {
		return client.Config{}, err
	}
	tlsConfig, err := r.tlsConfig()
	if err != nil {
		return client.Config{}, err
	}
	addrs, _ := r.addrs.texts()
	return client.Config{
		Addrs:    addrs,
		Role:     r.role,
		Password: password,
		TLS:      tlsConfig,
		Timeout:  r.timeout,
	}, nil
}

// noteFallback warns a user who seems to mean another place that the command goes to
// this machine. It is no error, because scripts may rely on it.
func (r *remote) noteFallback() {
	if r.addrs.namesNode() {
		return
	}
	out, here := r.cmd.ErrOrStderr(), r.targets[0].Addr
	httpAddr, _, err := parseHTTPAddr(os.Getenv("KVD_HTTP"))
	switch {
	case len(r.addrs) > 0:
		fmt.Fprintf(out, "Using %s, as --addr names no node.\n", here)
	case err == nil && !slices.Contains([]string{hostOf(here), "localhost"}, hostOf(httpAddr)):
		fmt.Fprintf(out, "Using %s: this command takes KVD_ADDR, not KVD_HTTP.\n", here)
	}
}

// explainDial adds to the failure to connect what the nodes themselves say of it.
func (r *remote) explainDial(ctx context.Context, config client.Config, err error) error {
	if !errors.Is(err, client.ErrUnavailable) || errors.Is(ctx.Err(), context.Canceled) {
		return err
	}
	nodes := locator{login: httpNode{tls: config.TLS, timeout: explainWait}}
	return nodes.explainUnavailable(ctx, r.targets, err)
}

// clientJob is the part of a command that needs a connected client.
type clientJob func(context.Context, *client.Client) error

// runJob connects and runs a job of any length. --timeout bounds only each wait
// for a working node. A job builds on what it has read, so its requests fail with
// client.ErrHistoryChanged if the cluster is restored under it.
func (r *remote) runJob(ctx context.Context, job clientJob) error {
	config, err := r.config()
	if err != nil {
		return err
	}
	dialCtx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	c, err := client.Dial(dialCtx, config)
	if err != nil {
		return r.explainDial(ctx, config, err)
	}
	defer c.Close()
	return job(obigclient.InOneHistory(ctx), c)
}

// runRequest is runJob for a short job, which --timeout bounds as a whole.
func (r *remote) runRequest(ctx context.Context, job clientJob) error {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	return r.runJob(ctx, job)
}

// runWrite is runRequest for a small change. It names the cluster only to a person, since
// a script may make thousands of them, and may take any word on standard error for trouble.
func (r *remote) runWrite(ctx context.Context, job clientJob) error {
	return r.runRequest(ctx, func(ctx context.Context, c *client.Client) error {
		err := job(ctx, c)
		if err == nil && isTerminal(r.cmd.ErrOrStderr()) {
			r.writeLabel(ctx, c)
		}
		return err
	})
}

// runTextJob is runJob for commands of the text protocol that the client does not
// offer. There is no failover, but the job may use the dialer to connect again.
func (r *remote) runTextJob(
	ctx context.Context, job func(*obigclient.Dialer, *obigclient.Conn) error,
) error {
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
		return r.explainDial(ctx, config, err)
	}
	return job(dialer, conn)
}

// connectText finds a working node within --timeout.
func (r *remote) connectText(
	ctx context.Context, dialer *obigclient.Dialer,
) (*obigclient.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	conn, _, err := dialer.Connect(ctx)
	return conn, err
}

// inParallel calls request for each i below count, many at a time so that a client
// pipelines them. It stops at the first failure, and returns nil only if all ran.
func inParallel(
	ctx context.Context, count int, request func(ctx context.Context, i int) error,
) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(requestsInFlight)
	for i := 0; i < count && groupCtx.Err() == nil; i++ {
		group.Go(func() error { return request(groupCtx, i) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}
