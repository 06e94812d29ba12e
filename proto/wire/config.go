package wire

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"kvd/internal/limits"
)

// Config sets up a Server. The zero value works.
type Config struct {
	Limits Limits
	// TLS, if set, is spoken on every listener.
	TLS *tls.Config
	// Metrics, if set, receives the request and connection metrics.
	Metrics prometheus.Registerer
	// StoreIsCrowded, if set, reports that the disk lags behind the writes. See PaceWrite.
	StoreIsCrowded func() bool
	// Log defaults to discarding.
	Log *slog.Logger
}

// Limits bounds what clients can take. A zero field means the value that
// package limits gives.
type Limits struct {
	Connections int // on all listeners together
	Frame       int // bytes in one request

	// The most running requests, waiting requests and handles on one connection.
	Running, Waiting, Handles int

	// Bytes on all connections together, beyond each one's small allowance.
	InputBytes, OutputBytes, HeldBytes int

	FrameTime time.Duration // to finish a handshake or a begun frame
	StallTime time.Duration // to keep scarce buffer space without progress
	PaceTime  time.Duration // for which large writes may pause a connection's reading
	TurnTime  time.Duration // for which a busy writer gathers less than a chunk before it sends
	DrainTime time.Duration // for a closing connection to make progress
}

func (l Limits) withDefaults() Limits {
	return Limits{
		Connections: cmp.Or(l.Connections, limits.Connections),
		Frame:       cmp.Or(l.Frame, limits.Frame),
		Running:     cmp.Or(l.Running, limits.RunningRequests),
		Waiting:     cmp.Or(l.Waiting, limits.WaitingRequests),
		Handles:     cmp.Or(l.Handles, limits.Handles),
		InputBytes:  cmp.Or(l.InputBytes, limits.InputBytes),
		OutputBytes: cmp.Or(l.OutputBytes, limits.OutputBytes),
		HeldBytes:   cmp.Or(l.HeldBytes, limits.HeldBytes),
		FrameTime:   cmp.Or(l.FrameTime, limits.FrameTime),
		StallTime:   cmp.Or(l.StallTime, limits.StallTime),
		PaceTime:    cmp.Or(l.PaceTime, limits.PaceTime),
		TurnTime:    cmp.Or(l.TurnTime, 2*time.Millisecond),
		DrainTime:   cmp.Or(l.DrainTime, 2*limits.QuorumWait),
	}
}

// Protocol is what a listener speaks.
type Protocol struct {
	// Name labels the protocol in metrics and logs.
	Name string
	// Verbs lists the names that Begin may be given. Metrics count any other
	// as "unknown", so clients cannot invent label values.
	Verbs []string
	// Serve reads a connection's requests. Once it returns, the running requests
	// are answered, everything posted is sent, and the connection closes.
	Serve func(*Conn) error
}
