package obigclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/netaddr"
	"kvd/proto/doozer/doozerclient"
)

const (
	// dialTimeout leaves a node without a quorum the time to say so.
	dialTimeout = limits.QuorumWait + 2*time.Second
	// headStart is how long DialAny waits for one node before it also tries the next.
	headStart = 250 * time.Millisecond
	// startupWait is how long Connect keeps trying.
	startupWait = time.Second
)

// Dialer opens connections to the nodes of one cluster, and owns them. Its methods
// identify a node by its position in the list of addresses.
type Dialer struct {
	targets        []Target
	role, password string
	tls            *tls.Config
	tick           time.Duration // of each connection's monitor

	mu      sync.Mutex // keeps a connection from starting once Close has begun
	stop    chan struct{}
	stopped bool
	running sync.WaitGroup
}

// NewDialer takes addresses as ParseTargets does. tlsConfig is nil for plain TCP.
func NewDialer(addrs []string, role, password string, tlsConfig *tls.Config) (*Dialer, error) {
	targets, err := ParseTargets(addrs, netaddr.Obig)
	if err != nil {
		return nil, err
	}
	if strings.ContainsAny(role, "\r\n") {
		return nil, fmt.Errorf("role %q holds a line break", role)
	}
	return &Dialer{
		targets:  targets,
		role:     role,
		password: password,
		tls:      tlsConfig,
		tick:     defaultTick,
		stop:     make(chan struct{}),
	}, nil
}

// Close closes every connection and waits for their goroutines.
func (d *Dialer) Close() {
	d.mu.Lock()
	if !d.stopped {
		d.stopped = true
		close(d.stop)
	}
	d.mu.Unlock()
	d.running.Wait()
}

// Connect is DialAny from the top of the list. While no node is available it tries
// again for a moment, since a script may start a server just before its client.
func (d *Dialer) Connect(ctx context.Context) (conn *Conn, node int, err error) {
	start := time.Now()
	for {
		conn, node, err = d.DialAny(ctx, 0)
		if !errors.Is(err, kverr.ErrUnavailable) || time.Since(start) > startupWait {
			return conn, node, err
		}
		select {
		case <-time.After(startupWait / 10):
		case <-ctx.Done():
			return nil, 0, err
		}
	}
}

// DialAny connects to the first node that shows a quorum, going round the list
// from position first. A node that is slow to answer does not hold up the next:
// attempts overlap, and the first success cancels the others. DialAny returns only
// when every attempt has ended.
func (d *Dialer) DialAny(ctx context.Context, first int) (conn *Conn, node int, err error) {
	type outcome struct {
		conn *Conn
		node int
		err  error
	}
	attemptCtx, cancelAttempts := context.WithCancel(ctx)
	defer cancelAttempts()
	outcomes := make(chan outcome)
	attempt := func(node int) {
		conn, err := d.dialHealthy(attemptCtx, node)
		outcomes <- outcome{conn: conn, node: node, err: err}
	}

	failures := make([]error, len(d.targets))
	started, ended := 0, 0
	for {
		var headStartOver <-chan time.Time
		if conn == nil && started < len(d.targets) {
			go attempt((first + started) % len(d.targets))
			started++
			headStartOver = time.After(headStart)
		}
		if ended == started {
			break
		}
		select {
		case <-headStartOver:
		case o := <-outcomes:
			ended++
			switch {
			case o.err != nil:
				failures[o.node] = o.err
			case conn == nil:
				conn, node = o.conn, o.node
				cancelAttempts()
			default:
				o.conn.Close() // another node was faster
			}
		}
	}

	if conn != nil {
		return conn, node, nil
	}
	if errors.Is(ctx.Err(), context.Canceled) {
		return nil, 0, ctx.Err()
	}
	return nil, 0, d.summarize(failures)
}

// summarize makes one error of the failures of all nodes. A wrong password or an
// untrusted certificate is reported alone, since trying again would not help.
// Anything else is kverr.ErrUnavailable with each node's cause.
func (d *Dialer) summarize(failures []error) error {
	causes := make([]string, len(failures))
	for node, err := range failures {
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
		if untrusted || errors.Is(err, kverr.ErrDenied) {
			return fmt.Errorf("%s: %w", d.targets[node].Addr, err)
		}
		causes[node] = d.targets[node].Addr + ": " + shortCause(err)
	}
	return fmt.Errorf("%w: %s", kverr.ErrUnavailable, strings.Join(causes, "; "))
}

// shortCause is the text of err without the parts that summarize adds itself.
func shortCause(err error) string {
	if errors.Is(err, context.DeadlineExceeded) {
		return "no answer in time"
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return strings.TrimPrefix(op.Err.Error(), "connect: ")
	}
	return strings.TrimPrefix(err.Error(), kverr.ErrUnavailable.Error()+": ")
}

// dialHealthy is Dial that succeeds only if the node also answers a read.
func (d *Dialer) dialHealthy(ctx context.Context, node int) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := d.Dial(ctx, node)
	if err != nil {
		return nil, err
	}
	if _, err := conn.Do(ctx, Read, Text("REV")); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// Dial connects to one node of the list, whatever its health.
func (d *Dialer) Dial(ctx context.Context, node int) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	target := d.targets[node]
	password := cmp.Or(d.password, target.Secret)
	addr, err := d.textAddr(ctx, target, password)
	if err != nil {
		return nil, err
	}
	socket, err := netaddr.Dial(ctx, addr, d.tls)
	if err != nil {
		return nil, err
	}
	c, in := newConn(addr, socket)

	// The handshake knows no context, so closing the socket is what interrupts it.
	stopInterrupt := context.AfterFunc(ctx, func() { socket.Close() })
	err = handshake(in, socket, cmp.Or(d.role, anyRole), password)
	interrupted := !stopInterrupt()
	// For a node that never answered, errNoHandshake says more than a timeout.
	if interrupted && !errors.Is(err, errNoHandshake) {
		err = ctx.Err()
	}
	if err == nil {
		err = d.startLoops(c)
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	return c, nil
}

// startLoops starts the goroutines of c, unless the dialer has been closed.
func (d *Dialer) startLoops(c *Conn) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopped {
		return net.ErrClosed
	}
	d.running.Go(c.readLoop)
	d.running.Go(c.writeLoop)
	d.running.Go(func() { c.monitor(d.tick, d.stop) })
	return nil
}

// textAddr returns the address at which target speaks the text protocol. A node
// that was named by its doozer 0.8 port is asked there.
func (d *Dialer) textAddr(ctx context.Context, target Target, secret string) (string, error) {
	if !target.Doozer08 {
		return target.Addr, nil
	}
	doozer, err := doozerclient.Dial(ctx, target.Addr, secret, d.tls)
	if err != nil {
		return "", err
	}
	defer doozer.Close()
	addr, err := doozer.NodeFile(ctx, "obig-addr")
	if err != nil {
		return "", err
	}
	if addr == "" {
		return "", errors.New("it has no obigstore port: it is doozerd, or kvd with --obig-addr off")
	}
	return addr, nil
}
