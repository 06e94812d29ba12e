package integration

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"kvd/integration/internal/check"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
	"kvd/proto/doozer/streampb"
)

// patiently returns a context that ends with the test, or after testutil.Patience.
func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testutil.Patience)
	t.Cleanup(cancel)
	return ctx
}

// awaitTick waits until a node that has only just started has taken the revision that
// follows its last write, and returns that. Its revision then stays until the next write.
func awaitTick(t *testing.T, n *harness.Node) (rev int64) {
	t.Helper()
	kv := n.Client()
	var lastWrite int64
	for file, err := range kv.Walk(patiently(t), "/**") {
		testutil.Must(t, err)
		lastWrite = max(lastWrite, file.CAS)
	}
	testutil.Eventually(t, "a tick", func() bool {
		rev = testutil.Value(kv.Rev(patiently(t)))
		return rev > lastWrite
	})
	return rev
}

func eventsUpTo(t *testing.T, stream *doozertest.Call, last int64) (events []check.Event, err error) {
	ctx := patiently(t)
	for len(events) == 0 || events[len(events)-1].Rev < last {
		e, err := stream.Next(ctx)
		if err != nil {
			return events, err
		}
		events = append(events, check.Event{Rev: e.GetSeqn(), Path: e.GetPath(), Value: string(e.GetValue())})
	}
	return events, nil
}

func walkFiles(t *testing.T, conn *doozertest.Client, glob string) map[string]check.Event {
	t.Helper()
	files := map[string]check.Event{}
	ctx := patiently(t)
	walk := conn.Send(streampb.Request_WALK, &streampb.Request{Path: &glob})
	for {
		file, err := walk.Next(ctx)
		testutil.Must(t, err)
		if file.Path == nil {
			return files
		}
		files[file.GetPath()] = check.Event{Rev: file.GetCas(), Path: file.GetPath(), Value: string(file.GetValue())}
	}
}

func mustSet(t *testing.T, conn *doozertest.Client, path, value string) (cas int64) {
	t.Helper()
	cas, err := conn.Set(patiently(t), path, doozertest.Clobber, value)
	testutil.Must(t, err)
	return cas
}

// logSegments returns the numbers of a node's oldest and newest log file.
func logSegments(t *testing.T, n *harness.Node) (oldest, newest int) {
	t.Helper()
	files, err := os.ReadDir(filepath.Join(n.Dir, "log"))
	testutil.Must(t, err)
	for _, file := range files {
		if number, err := strconv.Atoi(strings.TrimSuffix(file.Name(), ".log")); err == nil {
			newest = number
			if oldest == 0 {
				oldest = number
			}
		}
	}
	return oldest, newest
}

// awaitLogTrimmedPast waits, while something writes, until only a snapshot can bring an absent node back.
func awaitLogTrimmedPast(t *testing.T, c *harness.Cluster, absent *harness.Node) {
	t.Helper()
	c.Leader(c.Others(absent)...)
	ends := map[*harness.Node]int{}
	for _, n := range c.Others(absent) {
		_, ends[n] = logSegments(t, n)
	}
	testutil.Retry(t, "the logs to be trimmed", func() error {
		for n, end := range ends {
			// One file more, for an append that was on its way to the absent node.
			if oldest, _ := logSegments(t, n); oldest <= end+1 {
				return fmt.Errorf("%s still has file %d", n.Name, oldest)
			}
		}
		return nil
	})
}

// awaitFirstTrim writes until a node that joins n needs a snapshot.
func awaitFirstTrim(t *testing.T, n *harness.Node) {
	t.Helper()
	conn := n.Doozer()
	testutil.Eventually(t, "the log to be trimmed", func() bool {
		mustSet(t, conn, "/small", strings.Repeat("x", 1000))
		oldest, _ := logSegments(t, n)
		return oldest > 1
	})
}
