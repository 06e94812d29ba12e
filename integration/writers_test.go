package integration

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"

	"kvd/integration/internal/check"
	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

const (
	writtenGlob = "/w/*"
	writtenKeys = 200
)

// writers overwrite a set of files as fast as they are answered, each time with
// a value of its own, and remember what they were told.
type writers struct {
	t       *testing.T
	padding string
	running sync.WaitGroup

	mu       sync.Mutex
	stopped  bool
	sent     int
	acked    int
	ops      []check.Op
	failures []error
}

func newWriters(t *testing.T, valueSize int) *writers {
	w := &writers{t: t, padding: strings.Repeat(".", valueSize)}
	t.Cleanup(w.running.Wait)
	return w
}

// start runs callers on a node, each until its first failure.
func (w *writers) start(n *harness.Node, callers int) {
	conn := n.Doozer()
	for range callers {
		w.running.Go(func() {
			for again := true; again; {
				again = w.write(conn)
			}
		})
	}
}

func (w *writers) write(conn *doozertest.Client) (again bool) {
	w.mu.Lock()
	w.sent++
	op := check.Op{Key: fmt.Sprint("/w/", w.sent%writtenKeys), Action: check.Set, Outcome: check.Done}
	op.Value = fmt.Sprint(w.sent, w.padding)
	w.mu.Unlock()
	var err error
	op.Cas, err = conn.Set(w.t.Context(), op.Key, doozertest.Clobber, op.Value)

	w.mu.Lock()
	defer w.mu.Unlock()
	if err == nil {
		w.acked++
	} else {
		w.failures = append(w.failures, err)
		op.Outcome = check.Unknown
		if errors.Is(err, kverr.ErrUnavailable) {
			op.Outcome = check.Refused
		}
	}
	w.ops = append(w.ops, op)
	return err == nil && !w.stopped
}

// await waits for so many more writes to be acknowledged.
func (w *writers) await(count int) {
	w.t.Helper()
	w.mu.Lock()
	goal := w.acked + count
	w.mu.Unlock()
	testutil.Retry(w.t, "more writes", func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.acked < goal {
			return fmt.Errorf("%d of %d are acknowledged; failures: %v", w.acked, goal, w.failures)
		}
		return nil
	})
}

// stop ends the callers and returns their failures since the last stop.
func (w *writers) stop() error {
	w.mu.Lock()
	w.stopped = true
	w.mu.Unlock()
	w.running.Wait()
	err := errors.Join(w.failures...)
	w.stopped = false
	w.failures = nil
	return err
}

// verify checks, after stop, that a node's history has every acknowledged write
// once and with its cas, that its files are the result, and that each of the
// streams, which watch writtenGlob from the first write on, has the same events.
func (w *writers) verify(n *harness.Node, streams ...*doozertest.Call) {
	w.t.Helper()
	conn := n.Doozer()
	defer conn.Close()
	w.stopped = true
	w.write(conn)
	testutil.Must(w.t, w.stop())
	last := w.ops[len(w.ops)-1].Cas
	seen := map[string][]check.Event{}
	for i, stream := range append([]*doozertest.Call{conn.Watch(writtenGlob, 1)}, streams...) {
		events, err := eventsUpTo(w.t, stream, last)
		if err != nil {
			w.t.Fatalf("stream %d, after %d events: %v", i, len(events), err)
		}
		seen[fmt.Sprint("stream ", i)] = events
	}
	if err := check.Watches(seen, w.ops); err != nil {
		w.t.Fatalf("%.1000v", err)
	}
	result := map[string]check.Event{}
	for _, e := range seen["stream 0"] {
		result[e.Path] = e
	}
	if !maps.Equal(walkFiles(w.t, conn, writtenGlob), result) {
		w.t.Fatalf("the files of %s are not what its history leads to", n.Name)
	}
}
