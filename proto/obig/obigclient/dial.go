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
	// dialTimeout leaves a node without a quorum the time to say so. It does not count
	// the time to look up the node's name.
	dialTimeout = limits.QuorumWait + 2*time.Second
	// headStart is how long DialAny waits for one node before it also tries the next.
	headStart = 250 * time.Millisecond
	// startupWait is how long Connect keeps trying.
	startupWait = time.Second
)

// Dialer opens connections to the nodes of one cluster, and owns them. Its methods
// identify a node by its position in the list of addresses. It also notices when the
// cluster behind those addresses is no longer the same: see History.
type Dialer struct {
	targets        []Target
	role, password string
	tls            *tls.Config
	tick           time.Duration // of each connection's monitor
	resolver       *netaddr.Resolver

	mu      sync.Mutex // keeps a connection from starting once Close has begun
	history *History   // that of the connection which DialAny returned last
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
		resolver: netaddr.NewResolver(net.DefaultResolver.LookupHost),
		history:  new(History),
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
	d.resolver.Close()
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
//
// If the node has another history than the dialer's earlier connections, theirs ends.
func (d *Dialer) DialAny(ctx context.Context, first int) (conn *Conn, node int, err error) {
	type outcome struct {
		conn *Conn
		node int
		id   identity
		err  error
	}
	known := d.currentHistory()
	attemptCtx, cancelAttempts := context.WithCancel(ctx)
	defer cancelAttempts()
	outcomes := make(chan outcome)
	attempt := func(node int) {
		conn, id, err := d.dialHealthy(attemptCtx, node, known)
		outcomes <- outcome{conn: conn, node: node, id: id, err: err}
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
				d.adopt(conn, o.id, known)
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

func (d *Dialer) currentHistory() *History {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.history
}

// adopt gives conn its history, after its node was compared with known.
func (d *Dialer) adopt(conn *Conn, id identity, known *History) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if id.change != nil && d.history == known {
		d.history = known.end(id.change)
	}
	conn.join(d.history, id)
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

// dialHealthy is Dial that succeeds only if the node also answers a read. It compares
// the node's history with known.
func (d *Dialer) dialHealthy(
	ctx context.Context, node int, known *History,
) (*Conn, identity, error) {
	conn, err := d.Dial(ctx, node)
	if err != nil {
		return nil, identity{}, err
	}
	id, err := conn.identify(ctx, known)
	if err != nil {
		conn.Close()
		return nil, identity{}, err
	}
	return conn, id, nil
}

// DialWithin connects to one node of the list, and fails unless it shows a quorum and
// continues h.
func (d *Dialer) DialWithin(ctx context.Context, node int, h *History) (*Conn, error) {
	conn, id, err := d.dialHealthy(ctx, node, h)
	if err != nil {
		return nil, err
	}
	if id.change != nil {
		conn.Close()
		return nil, id.change
	}
	conn.join(h, id)
	return conn, nil
}

// Dial connects to one node of the list, whatever its health.
func (d *Dialer) Dial(ctx context.Context, node int) (*Conn, error) {
	target := d.targets[node]
	password := cmp.Or(d.password, target.Secret)
	addr, cluster, err := d.textAddr(ctx, target, password)
	if err != nil {
		return nil, err
	}
	endpoint, err := d.resolver.Resolve(ctx, addr)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	socket, err := endpoint.Dial(ctx, d.tls)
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
	if target.Doozer08 {
		err = c.confirmCluster(ctx, cluster)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// confirmCluster fails unless the node tells the cluster id that its doozer port told.
// Beyond a tunnel, the address that a node advertises may lead to another cluster.
func (c *Conn) confirmCluster(ctx context.Context, want string) error {
	reply, err := c.Do(ctx, Read, Text("PROP"), Text("kvd.cluster"))
	if err != nil {
		return err
	}
	fields := reply.Fields()
	if fields.Text() != want {
		return fmt.Errorf("it advertises %s, which from here is another cluster's; "+
			"name its client port instead", c.addr)
	}
	return nil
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
// that was named by its doozer 0.8 port is asked there, and for its cluster's id.
func (d *Dialer) textAddr(
	ctx context.Context, target Target, secret string,
) (addr, cluster string, err error) {
	if !target.Doozer08 {
		return target.Addr, "", nil
	}
	endpoint, err := d.resolver.Resolve(ctx, target.Addr)
	if err != nil {
		return "", "", err
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	doozer, err := doozerclient.DialEndpoint(ctx, endpoint, secret, d.tls)
	if err != nil {
		return "", "", err
	}
	defer doozer.Close()
	addr, err = doozer.NodeFile(ctx, "obig-addr")
	if err != nil {
		return "", "", err
	}
	if addr == "" {
		return "", "", errors.New(
			"it has no obigstore port: it is doozerd, or kvd with --obig-addr off")
	}
	cluster, err = doozer.ClusterID(ctx)
	return addr, cluster, err
}
