package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// expectRefusal waits for a node to exit with one line that has all the given parts.
func expectRefusal(t *testing.T, n *harness.Node, cause string, parts ...string) {
	t.Helper()
	code := n.Wait()
	_, line, _ := strings.Cut("\n"+n.Log(), "\nkvd: ")
	line, _, _ = strings.Cut(line, "\n")
	for _, part := range parts {
		if code != 1 || !strings.Contains(line, part) {
			t.Errorf("%s: %s exited with %d and %q, which should have %q", cause, n.Name, code, line, part)
		}
	}
}

func TestLeaderWithAFrozenDiskIsReplaced(t *testing.T) {
	t.Parallel()
	for _, point := range []string{"log/before-write", "store/before-write"} {
		t.Run(point, func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, harness.Options{Failpoints: harness.SmallSizes()})
			w := newWriters(t, 1000)
			frozen := c.Leader()
			follower := c.Follower()
			frozen.Failpoint(point + "=stall")
			w.start(follower, 1)
			frozen.WaitLog("failpoint hit: " + point)
			_ = w.stop() // a write may run out of time
			c.Leader(c.Others(frozen)...)
			w.verify(follower)

			frozen.Failpoint(point + "=off")
			frozen.WaitReady()
			w.verify(frozen)
		})
	}
}

// The node is alone, so that no other copy can make a false acknowledgement come true.
func TestDiskErrorStopsTheNodeAndLosesNothing(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1, Failpoints: harness.SmallSizes()}).Nodes[0]
	w := newWriters(t, 1000)
	for _, c := range []struct{ setting, file, cause string }{
		{"log/before-write=eio", "log", "input/output error"},
		{"log/after-write=eio", "log", "input/output error"},
		{"log/before-write=enospc", "log", "no space left"},
		{"log/trimming=eio", "log", "input/output error"},
		{"store/before-write=enospc", "store.db", "no space left"},
		{"store/after-write=eio", "store.db", "input/output error"},
		{"votes/before-write=eio", "raft.db", "input/output error"},
		// The kernel cuts these writes short.
		{"max-file-bytes=100000", "store.db", "file too large"},
		{"max-file-bytes=20000", "", "file too large"},
	} {
		w.start(n, 4)
		n.Failpoint(c.setting)
		expectRefusal(t, n, c.setting, filepath.Join(n.Dir, c.file), c.cause)
		_ = w.stop()
		n.Restart()
		w.verify(n)
	}
}

func TestDamagedFileIsReportedByName(t *testing.T) {
	t.Parallel()
	const marker = "a value that the test can find"
	n := harness.Start(t, harness.Options{Nodes: 1, Failpoints: []string{"segment-bytes=32768"}}).Nodes[0]
	conn := n.Doozer()
	for i := range 80 {
		mustSet(t, conn, fmt.Sprint("/file", i), marker+strings.Repeat(".", 1000))
	}
	n.Stop()
	oldest, newest := logSegments(t, n)
	segment := func(number int) string { return fmt.Sprintf("log/%016d.log", number) }

	// A damage returns nil to remove the file.
	damages := map[string]func([]byte) []byte{
		"removed":     func([]byte) []byte { return nil },
		"emptied":     func([]byte) []byte { return []byte{} },
		"truncated":   func(data []byte) []byte { return data[:min(len(data)/2, 3*os.Getpagesize())] },
		"overwritten": func(data []byte) []byte { return bytes.Repeat([]byte{0xa5}, len(data)) },
		"a changed value": func(data []byte) []byte {
			return bytes.ReplaceAll(data, []byte(marker), []byte(strings.ToUpper(marker)))
		},
		"a changed term": func(data []byte) []byte {
			return bytes.ReplaceAll(data, []byte("CurrentTerm\x00\x00"), []byte("CurrentTerm\x00\x01"))
		},
	}
	for _, name := range harness.Sized([]string{"emptied", "overwritten"}, nil) {
		delete(damages, name)
	}
	intact := n.Dir
	mustRun(t, 0, "is whole", "verify", intact)
	for _, file := range []string{"node.json", "store.db", "raft.db", segment(oldest + 1), segment(newest)} {
		for name, damage := range damages {
			data, err := os.ReadFile(filepath.Join(intact, file))
			testutil.Must(t, err)
			damaged := damage(data)
			if bytes.Equal(damaged, data) {
				continue
			}
			n.Dir = t.TempDir()
			path := filepath.Join(n.Dir, file)
			testutil.Must(t, os.CopyFS(n.Dir, os.DirFS(intact)))
			if damaged == nil {
				testutil.Must(t, os.Remove(path))
			} else {
				testutil.Must(t, os.WriteFile(path, damaged, 0o600))
			}
			mustRun(t, 1, path, "verify", n.Dir)
			n.Start()
			ready := awaitReadyOrExit(t, n)
			if ready {
				t.Errorf("%s, %s: the node serves", file, name)
				n.Kill()
			} else {
				expectRefusal(t, n, file+", "+name, path, "kvd restore")
			}
			testutil.Must(t, os.RemoveAll(n.Dir))
		}
	}
}
