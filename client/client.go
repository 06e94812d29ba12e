package client

import (
	"context"
	"crypto/tls"
	"sync"
	"sync/atomic"
	"time"

	"kvd/proto/obig/obigclient"
)

const defaultTimeout = 15 * time.Second

// Config says where a cluster is and how to get in. The zero value reaches an
// open node on this machine.
type Config struct {
	// Addrs names nodes, which are tried in order. An entry is HOST:PORT (the
	// port defaults to 12050), a comma-separated list of those, or a URI such as
	// doozer:?ca=HOST:8046&sk=SECRET. A URI's nodes, and any on port 8046, are
	// asked in doozer 0.8 for their client port.
	Addrs []string
	// Role may be empty, for whichever role has the password.
	Role string
	// Password defaults to the sk of a URI.
	Password string
	// TLS is nil for plain TCP.
	TLS *tls.Config
	// Timeout is how long a call that lost its node waits for another before it
	// fails with ErrUnavailable. The default is 15 s. Watches wait without limit.
	Timeout time.Duration
}

// Client is a connection to a cluster. It is safe for concurrent use.
type Client struct {
	dialer    *obigclient.Dialer
	timeout   time.Duration
	current   atomic.Pointer[link]  // the link that calls share; after Dial only failOver sets it
	dialError atomic.Pointer[error] // why the last search for a node failed; nil after a success
	// lastRead is the latest result of Rev or Snapshot, until a watch starts from it.
	lastRead atomic.Pointer[revision]
	uploads  uploadGate

	ctx     context.Context // ends with Close
	cancel  context.CancelCauseFunc
	mu      sync.Mutex // keeps spawn from adding a task once Close waits
	running sync.WaitGroup
}

// Dial connects to the first node that shows a quorum, and fails if none does.
// ctx bounds only the dialling.
func Dial(ctx context.Context, config Config) (*Client, error) {
	dialer, err := obigclient.NewDialer(config.Addrs, config.Role, config.Password, config.TLS)
	if err != nil {
		return nil, err
	}
	conn, node, err := dialer.Connect(ctx)
	if err != nil {
		dialer.Close()
		return nil, err
	}
	c := &Client{dialer: dialer, timeout: config.Timeout}
	if c.timeout <= 0 {
		c.timeout = defaultTimeout
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.current.Store(newLink(conn, node))
	c.spawn(c.failOver)
	return c, nil
}

// Close ends every call, watch and snapshot. Sessions that are still open stop
// being renewed and expire some seconds later.
func (c *Client) Close() error {
	c.mu.Lock()
	c.cancel(ErrClosed)
	c.mu.Unlock()
	c.dialer.Close()
	c.running.Wait()
	return nil
}

// spawn runs task on a goroutine that Close waits for, so task must return once
// c.ctx ends. After Close, spawn does nothing.
func (c *Client) spawn(task func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() == nil {
		c.running.Go(task)
	}
}
