package integration

import (
	"flag"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

var overwriteRounds = flag.Int("overwrites.rounds", 10, "the rounds of TestOverwritesLevelOff, 8 MB each")

var heapInUse = regexp.MustCompile(`# HeapAlloc = (\d+)`)

// footprint returns the bytes of a node's live heap, store file and log.
func footprint(t *testing.T, n *harness.Node) map[string]int64 {
	t.Helper()
	profile, err := n.Get("/debug/pprof/heap?gc=1&debug=1")
	match := heapInUse.FindSubmatch(profile)
	if match == nil {
		t.Fatalf("no heap profile: %v", err)
	}
	sizes := map[string]int64{}
	sizes["heap"], _ = strconv.ParseInt(string(match[1]), 10, 64)
	for _, name := range []string{"store.db", "log"} {
		_ = filepath.WalkDir(filepath.Join(n.Dir, name), func(_ string, entry fs.DirEntry, err error) error {
			testutil.Must(t, err)
			if info, err := entry.Info(); err == nil { // or else just trimmed
				sizes[name] += info.Size()
			}
			return nil
		})
	}
	return sizes
}

// Whatever kept old versions would grow by all that is written after the first
// rounds, which is several times the slack that is allowed here.
func TestOverwritesLevelOff(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	const keys, writesPerKey, warmRounds = 50, 40, 3
	// bbolt grows in steps of 16 MiB, and a checkpoint may be under way.
	slack := map[string]int64{"heap": 8 << 20, "store.db": 20 << 20, "log": 12 << 20}
	c := harness.Start(t, harness.Options{
		Nodes: 2, Flags: []string{"--history", "200", "--pprof"},
		Failpoints: []string{"layer-bytes=1000000", "segment-bytes=1000000", "trailing-bytes=1000000", "snapshot-bytes=1000000"},
	})
	leader := c.Leader()
	value := strings.Repeat(".", 4000)
	conn := leader.Doozer()
	warm := map[*harness.Node]map[string]int64{}
	for round := 1; round <= *overwriteRounds; round++ {
		var callers sync.WaitGroup
		for key := range keys {
			callers.Go(func() {
				for range writesPerKey {
					if _, err := conn.Set(t.Context(), fmt.Sprint("/key", key), doozertest.Clobber, value); err != nil {
						t.Error(err)
					}
				}
			})
		}
		callers.Wait()
		awaitHorizon(t, leader, mustSet(t, conn, "/round", "")-400)
		if round == warmRounds {
			for _, n := range c.Nodes {
				warm[n] = footprint(t, n)
			}
		}
	}
	for _, n := range c.Nodes {
		last := footprint(t, n)
		t.Logf("%s: %v after %d rounds, %v after %d", n.Name, warm[n], warmRounds, last, *overwriteRounds)
		for name, size := range last {
			if size > warm[n][name]+slack[name] {
				t.Errorf("%s: its %s grew from %d to %d bytes", n.Name, name, warm[n][name], size)
			}
		}
	}
}
