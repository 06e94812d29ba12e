package obigclient

import (
	"bufio"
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
	"kvd/proto/obig/textframe"
)

const (
	anyRole     = "*" // whichever role has the password
	version     = "0.0.1"
	dialTimeout = limits.QuorumWait + 2*time.Second
	headStart   = 250 * time.Millisecond // of one node over the next in the list
	startupWait = time.Second            // for a server that was started just before its client
)

// Dialer opens connections to the nodes of one cluster, and owns them.
type Dialer struct {
	targets        []Target
	role, password string
	tls            *tls.Config
	tick           time.Duration

	mu      sync.Mutex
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
	return &Dialer{targets: targets, role: role, password: password, tls: tlsConfig, tick: defaultTick, stop: make(chan struct{})}, nil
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

// Connect is DialAny from the top of the list, with a moment's patience.
func (d *Dialer) Connect(ctx context.Context) (conn *Conn, node int, err error) {
	for start := time.Now(); ; {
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
// from position first. A node that is slow to answer does not hold up the next.
func (d *Dialer) DialAny(ctx context.Context, first int) (conn *Conn, node int, err error) {
	type outcome struct {
		conn *Conn
		node int
		err  error
	}
	attemptCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome)
	failures := make([]error, len(d.targets))
	for started, ended := 0, 0; ended < started || (conn == nil && started < len(d.targets)); {
		var next <-chan time.Time
		if conn == nil && started < len(d.targets) {
			go func(node int) {
				conn, err := d.dialWorking(attemptCtx, node)
				outcomes <- outcome{conn, node, err}
			}((first + started) % len(d.targets))
			started++
			next = time.After(headStart)
		}
		select {
		case <-next:
		case o := <-outcomes:
			ended++
			if failures[o.node] = o.err; o.err == nil && conn == nil {
				conn, node = o.conn, o.node
				cancel()
			} else if o.err == nil {
				o.conn.Close()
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

// summarize puts first a refusal that trying again would not mend.
func (d *Dialer) summarize(failures []error) error {
	causes := make([]string, len(failures))
	for node, err := range failures {
		var untrusted *tls.CertificateVerificationError
		if errors.Is(err, kverr.ErrDenied) || errors.As(err, &untrusted) {
			return fmt.Errorf("%s: %w", d.targets[node].Addr, err)
		}
		causes[node] = d.targets[node].Addr + ": " + describe(err)
	}
	return fmt.Errorf("%w: %s", kverr.ErrUnavailable, strings.Join(causes, "; "))
}

func describe(err error) string {
	var op *net.OpError
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return "no answer in time"
	case errors.As(err, &op) && op.Op == "dial":
		return strings.TrimPrefix(op.Err.Error(), "connect: ")
	}
	return strings.TrimPrefix(err.Error(), kverr.ErrUnavailable.Error()+": ")
}

func (d *Dialer) dialWorking(ctx context.Context, node int) (*Conn, error) {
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
	addr, password := target.Addr, cmp.Or(d.password, target.Secret)
	if target.Doozer08 {
		var err error
		if addr, err = d.findTextPort(ctx, addr, password); err != nil {
			return nil, err
		}
	}
	socket, err := netaddr.Dial(ctx, addr, d.tls)
	if err != nil {
		return nil, err
	}
	c := &Conn{
		addr: addr, socket: socket, calls: map[int64]*Call{}, streams: map[int64]*Stream{},
		queued: make(chan struct{}, 1), done: make(chan struct{}), trouble: make(chan struct{}),
	}
	c.resume.L = &c.mu
	in := bufio.NewReaderSize(listener{c}, 32<<10)
	c.frames = textframe.NewReader(in)

	finished := context.AfterFunc(ctx, func() { socket.Close() })
	err = handshake(in, socket, cmp.Or(d.role, anyRole), password)
	if !finished() && !errors.Is(err, errNoHandshake) {
		err = ctx.Err()
	}
	if err == nil {
		err = d.adopt(c)
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	return c, nil
}

func (d *Dialer) adopt(c *Conn) error {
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

// findTextPort asks a node, on its doozer 0.8 port, where it speaks text.
func (d *Dialer) findTextPort(ctx context.Context, addr, secret string) (string, error) {
	doozer, err := doozerclient.Dial(ctx, addr, secret, d.tls)
	if err != nil {
		return "", err
	}
	defer doozer.Close()
	found, err := doozer.NodeFile(ctx, "obig-addr")
	if err == nil && found == "" {
		err = errors.New("it has no obigstore port: it is doozerd, or kvd with --obig-addr off")
	}
	return found, err
}
