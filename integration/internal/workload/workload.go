// Package workload keeps a cluster busy over doozer and obigstore while faults
// strike it, records what its clients see, and has package check judge that.
package workload

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"kvd/integration/internal/check"
	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

const (
	// ballastKind names the clients whose writes bring on checkpoints, snapshots and trims.
	ballastKind = "ballast"
	// redialTime is the pause after a failure.
	redialTime = 50 * time.Millisecond
)

// Workload is a set of clients. Most stay with one node and never retry, so
// that the history holds just what the servers said.
type Workload struct {
	t       testing.TB
	cluster *harness.Cluster
	seed    uint64
	began   time.Time

	ctx      context.Context // ends the clients, after their current request
	stop     context.CancelFunc
	clients  sync.WaitGroup
	watchers sync.WaitGroup
	started  uint64 // how many clients; each is seeded with its number
	epoch    atomic.Int64
	values   atomic.Int64 // numbers the values, so that no two writes are alike

	mu           sync.Mutex
	files, cells []check.Op
	streams      map[string][]check.Event
	audits       map[string][][]int64    // by bank
	turns        map[string][]check.Turn // by kind of lock
	successes    map[string]int          // by kind of client
	unexpected   []error                 // errors that no fault explains
}

// Start runs the clients against every node of a ready cluster.
func Start(t testing.TB, c *harness.Cluster, seed uint64) *Workload {
	t.Helper()
	w := &Workload{
		t:         t,
		cluster:   c,
		seed:      seed,
		began:     time.Now(),
		streams:   map[string][]check.Event{},
		audits:    map[string][][]int64{},
		turns:     map[string][]check.Turn{},
		successes: map[string]int{},
	}
	w.ctx, w.stop = context.WithCancel(t.Context())
	t.Cleanup(w.clients.Wait)
	t.Cleanup(w.watchers.Wait)
	w.openBanks()
	w.startWatchers()
	for _, n := range c.Nodes {
		w.onDoozer("file writer", n, w.fileRequests(writeShare))
		w.onDoozer("file reader", n, w.fileRequests(0))
		w.onDoozer(ballastKind, n, w.ballast)
		w.onTables("cell writer", n, w.cellRequests(writeShare))
		w.onTables("cell reader", n, w.cellRequests(0))
		w.onTables(lockBank, n, w.transfer(lockBank))
		w.onTables(watchBank, n, w.transfer(watchBank))
		w.onTables("auditor", n, w.audit)
		w.onTables(tableLock, n, w.tableTurn)
		w.startFileLocker(n)
	}
	w.startFailoverClient()
	return w
}

// NextEpoch moves the clients to fresh keys. Each write of unknown outcome
// doubles the orders that a checker may have to try, so no key should gather many.
func (w *Workload) NextEpoch() { w.epoch.Add(1) }

// An actor is one client's name and its source of random numbers.
type actor struct {
	name string
	*rand.Rand
}

// thinkTime returns the longest pause between the requests of one client of a kind.
func thinkTime(kind string) time.Duration {
	const busy, calm = 20 * time.Millisecond, 160 * time.Millisecond
	if kind == ballastKind {
		return harness.Sized(3*busy, busy)
	}
	return harness.Sized(calm, busy)
}

// repeat starts a client that runs step until the workload stops, and then finish.
func (w *Workload) repeat(kind, where string, step func(actor) error, finish func()) {
	w.started++
	a := actor{kind + " on " + where, rand.New(rand.NewPCG(w.seed, w.started))}
	w.count(kind, 0)
	w.clients.Go(func() {
		defer finish()
		for w.ctx.Err() == nil {
			pause := time.Duration(a.Int64N(int64(thinkTime(kind))))
			if err := step(a); err == nil {
				w.count(kind, 1)
			} else {
				w.recordOutcome(a.name, err)
				pause = redialTime
			}
			time.Sleep(pause)
		}
	})
}

func (w *Workload) count(kind string, successes int) {
	w.record(func() { w.successes[kind] += successes })
}

func (w *Workload) record(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *Workload) now() time.Duration { return time.Since(w.began) }

// request bounds a request far beyond the time in which a node must answer.
func (w *Workload) request() (context.Context, context.CancelFunc) {
	return context.WithTimeout(w.t.Context(), testutil.Patience)
}

// errLink marks the loss of a doozer connection.
var errLink = fmt.Errorf("%w: connection lost", kverr.ErrUnknown)

// doozerError makes the loss of a connection an unknown outcome.
func doozerError(err error) error {
	_, refused := errors.AsType[*doozertest.Error](err)
	if err == nil || refused {
		return err
	}
	return fmt.Errorf("%w: %w", errLink, err)
}

// recordOutcome returns what err says about a request. If no fault explains err, it
// also records it as a violation.
func (w *Workload) recordOutcome(client string, err error) check.Outcome {
	switch {
	case err == nil:
		return check.Done
	case errors.Is(err, context.DeadlineExceeded):
		// A node must answer even during a fault, so a request that hangs is unexpected.
	case errors.Is(err, kverr.ErrCASMismatch):
		return check.Mismatch
	case errors.Is(err, kverr.ErrUnknown), errors.Is(err, context.Canceled):
		return check.Unknown
	case errors.Is(err, kverr.ErrUnavailable),
		errors.Is(err, kverr.ErrConflict),
		errors.Is(err, kverr.ErrDeadlock):
		return check.Refused
	}
	w.record(func() {
		w.unexpected = append(w.unexpected, fmt.Errorf("at %v, %s: %w", w.now(), client, err))
	})
	return check.Unknown
}
