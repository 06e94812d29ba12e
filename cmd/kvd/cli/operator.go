package cli

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"kvd/internal/netaddr"
)

const defaultHTTPAddr = "127.0.0.1:8049"

// operator holds the flags with which an operator command reaches one node's HTTP port.
type operator struct {
	credentials
	cmd      *cobra.Command
	addrs    addrFlag
	httpAddr string
	timeout  time.Duration
}

// addOperatorFlags adds the flags to cmd. The result is filled in when they are parsed.
func addOperatorFlags(cmd *cobra.Command) *operator {
	o := &operator{cmd: cmd}
	flags := cmd.Flags()
	o.addrs.addTo(flags)
	flags.StringVar(&o.httpAddr, "http", "", "the `HOST:PORT` of a node's HTTP port; "+
		"it wins over --addr (default: found from --addr, or "+defaultHTTPAddr+")")
	flags.DurationVar(&o.timeout, "timeout", 20*time.Second, "how long to wait for the node")
	o.addFlags(flags)
	return o
}

// parseHTTPAddr reads --http, also as a browser shows it. secure is set for https://.
func parseHTTPAddr(typed string) (addr string, secure bool, err error) {
	typed, secure = strings.CutPrefix(strings.TrimSpace(typed), "https://")
	typed = strings.TrimPrefix(typed, "http://")
	typed = strings.TrimSuffix(typed, "/")
	addr, err = netaddr.Parse(typed, "127.0.0.1", netaddr.HTTP)
	return addr, secure, err
}

// node checks the flags, and returns the port to talk to: that of --http, or else of a
// node of --addr. It is this machine's only if the user has named no place at all.
func (o *operator) node(ctx context.Context) (httpNode, error) {
	flags := o.cmd.Flags()
	switch {
	case o.timeout <= 0:
		return httpNode{}, usagef("--timeout must be more than 0")
	case flags.Changed("http"):
		return o.namedNode()
	case o.addrs.namesNode():
		return o.locatedNode(ctx)
	case flags.Changed("addr"):
		return httpNode{}, usagef("--addr names no node")
	}
	return o.login(defaultHTTPAddr)
}

func (o *operator) namedNode() (httpNode, error) {
	addr, secure, err := parseHTTPAddr(o.httpAddr)
	if err != nil {
		return httpNode{}, usagef("--http: %w", err)
	}
	// The user may have forgotten a variable that overrides what they have just typed.
	if wasTyped(o.cmd, "addr") && !wasTyped(o.cmd, "http") {
		fmt.Fprintf(o.cmd.ErrOrStderr(), "Using KVD_HTTP (%s), which wins over --addr.\n", addr)
	}
	o.useTLS = o.useTLS || secure
	return o.login(addr)
}

func (o *operator) locatedNode(ctx context.Context) (httpNode, error) {
	targets, err := o.addrs.targets()
	if err != nil {
		return httpNode{}, err
	}
	login, err := o.login("")
	if err != nil {
		return httpNode{}, err
	}
	return locator{login}.locate(ctx, targets)
}

// login reads the files that the flags name, and returns the port at addr.
func (o *operator) login(addr string) (httpNode, error) {
	tlsConfig, err := o.tlsConfig()
	if err != nil {
		return httpNode{}, err
	}
	password, err := o.password()
	if err != nil {
		return httpNode{}, err
	}
	node := httpNode{addr: addr, role: o.role, password: password, tls: tlsConfig}
	node.timeout = o.timeout
	return node, nil
}
