package integration

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"testing"
	"time"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// A ledger is a steady load that creates files and remembers each one that was acknowledged.
type ledger struct {
	t    *testing.T
	stop func()

	mu      sync.Mutex
	written map[string]int64 // cas by path, which is also the value
	latest  error
}

func startLedger(t *testing.T, nodes ...*harness.Node) *ledger {
	t.Helper()
	var cfg client.Config
	for _, n := range nodes {
		cfg.Addrs = append(cfg.Addrs, n.ObigAddr)
	}
	kv, err := client.Dial(t.Context(), cfg)
	testutil.Must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	l := &ledger{t: t, written: map[string]int64{}}
	l.stop = func() {
		cancel()
		writers.Wait()
		kv.Close()
	}
	t.Cleanup(l.stop)
	for w := range 4 {
		writers.Go(func() {
			pace := time.NewTicker(10 * time.Millisecond) // to leave the cores to other tests
			defer pace.Stop()
			for i := 0; ctx.Err() == nil; i++ {
				path := fmt.Sprintf("/ledger/%d/%d", w, i)
				cas, err := kv.Set(ctx, path, client.Missing, []byte(path))
				l.record(path, cas, err)
				<-pace.C
			}
		})
	}
	l.advance()
	return l
}

func (l *ledger) record(path string, cas int64, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.latest = err
	if err == nil {
		l.written[path] = cas
	}
}

// acknowledged returns the writes so far.
func (l *ledger) acknowledged() map[string]int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.written)
}

// advance waits for some more writes.
func (l *ledger) advance() {
	l.t.Helper()
	goal := len(l.acknowledged()) + 40
	testutil.Retry(l.t, "writes to go on", func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if len(l.written) < goal {
			return fmt.Errorf("%d of %d; the latest error: %w", len(l.written), goal, l.latest)
		}
		return nil
	})
}

// readLedger returns the cas of each of a ledger's files on n.
func readLedger(t *testing.T, n *harness.Node) map[string]int64 {
	t.Helper()
	found := map[string]int64{}
	for file, err := range n.Client().Walk(t.Context(), "/ledger/**") {
		if err != nil || string(file.Value) != file.Path {
			t.Fatalf("%s: %+v, %v", n.Name, file, err)
		}
		found[file.Path] = file.CAS
	}
	return found
}

func requireWrites(t *testing.T, n *harness.Node, want map[string]int64) {
	t.Helper()
	found := readLedger(t, n)
	for path, cas := range want {
		if found[path] != cas {
			t.Fatalf("%s was acknowledged with cas %d, and on %s it has %d", path, cas, n.Name, found[path])
		}
	}
}
