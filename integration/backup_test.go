package integration

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// restoreInto makes n's directory from a backup, and returns the backup's revision.
func restoreInto(t *testing.T, n *harness.Node, file string) int64 {
	t.Helper()
	said := mustRun(t, 0, "Restored revision", "restore", "--data", n.Dir, file).Log()
	revision, _ := strconv.ParseInt(regexp.MustCompile(`\d+`).FindString(said), 10, 64)
	return revision
}

func TestBackupUnderLoadRestoresTheSameContentsAndRevisions(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Failpoints: harness.SmallSizes()})
	source := c.Follower()
	row := client.Row{Key: "\x00key", Columns: []client.Column{{Name: "column", Value: []byte("\xff\n")}}}
	testutil.Must(t, source.Client().Keyspace("shop").Put(t.Context(), "users", row))
	session, err := source.Client().NewSession(t.Context())
	if err == nil {
		_, err = session.Lock(t.Context(), "/held")
	}
	testutil.Must(t, err)
	load := startLedger(t, c.Leader())
	before := load.acknowledged()
	file := filepath.Join(t.TempDir(), "kvd.backup")
	mustRun(t, 0, "Saved", "backup", "--http", source.HTTPAddr, file)
	load.advance()
	load.stop()
	original := readLedger(t, source)

	// The new cluster has the old one's names, as after a disaster it would.
	restored := harness.New(t, harness.Options{Nodes: 1})
	first := restored.Nodes[0]
	revision := restoreInto(t, first, file)
	for _, n := range c.Nodes {
		n.Kill()
	}
	restored.StartAll()
	requireWrites(t, first, before)
	maps.DeleteFunc(original, func(_ string, cas int64) bool { return cas > revision })
	if got := readLedger(t, first); !maps.Equal(got, original) {
		t.Fatalf("restored %d files; at revision %d there were %d, or they differ", len(got), revision, len(original))
	}

	restored.Join("n2")
	last := restored.Join("n3")
	awaitMembers(t, last, "n1 n2 n3")
	requireEqualReplicas(t, last, 3)
	first.Kill()
	kv := last.Client()
	if got, err := kv.Keyspace("shop").Get(t.Context(), "users", row.Key); err != nil || string(got.Value("column")) != "\xff\n" {
		t.Fatalf("the row came back as %+v, %v", got, err)
	}
	if cas, err := kv.Set(t.Context(), "/after", client.Missing, nil); err != nil || cas <= revision {
		t.Fatalf("a write after revision %d got cas %d, %v", revision, cas, err)
	}
	if addr, err := kv.Get(t.Context(), "/ctl/node/n1/obig-addr"); err != nil || string(addr.Value) != first.ObigAddr {
		t.Fatalf("n1 is at %s, and clients are told %q, %v", first.ObigAddr, addr.Value, err)
	}
	testutil.Retry(t, "the old cluster's session to lapse", func() error {
		if info, err := kv.Stat(t.Context(), "/held"); err == nil {
			return fmt.Errorf("its lock is still held: %+v", info)
		}
		return nil
	})
}

func TestRestoreRefusesBadFilesAndNeverOverwrites(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	dir := t.TempDir()
	file := filepath.Join(dir, "good")
	mustRun(t, 0, "Saved", "backup", "--http", n.HTTPAddr, file)
	good, err := os.ReadFile(file)
	testutil.Must(t, err)
	changed := func(at int) []byte {
		data := slices.Clone(good)
		data[at]++
		return data
	}
	const versionAt = len("kvd-backup")
	target := filepath.Join(dir, "target")
	for name, bad := range map[string]struct {
		data   []byte
		reason string
	}{
		"empty":     {nil, "not a kvd backup"},
		"foreign":   {bytes.Repeat([]byte("text\n"), 100), "not a kvd backup"},
		"damaged":   {changed(len(good) / 2), "checksum"},
		"extended":  {append(slices.Clone(good), 0), "checksum"},
		"halved":    {good[:len(good)/2], "cut short"},
		"one-short": {good[:len(good)-1], "cut short"},
		"huge":      {changed(versionAt + 1), "cut short"},
		"newer":     {changed(versionAt), "use a newer kvd"},
	} {
		testutil.Must(t, os.WriteFile(filepath.Join(dir, name), bad.data, 0o600))
		mustRun(t, 1, bad.reason, "restore", "--data", target, filepath.Join(dir, name))
		if left, _ := os.ReadDir(target); len(left) > 0 {
			t.Fatalf("the %s file left %v behind", name, left)
		}
	}

	mustRun(t, 1, "locked", "restore", "--data", n.Dir, file)
	mustRun(t, 1, "not a kvd data directory", "restore", "--data", dir, file)
	mustRun(t, 0, "Restored", "restore", "--data", target, file)
	mustRun(t, 1, "never overwrites", "restore", "--data", target, file)
	mustRun(t, 2, "put the backup elsewhere", "backup", "--http", n.HTTPAddr, filepath.Join(target, "store.db"))

	n.Stop()
	mustRun(t, 1, "never overwrites", "restore", "--data", n.Dir, file)
	mustRun(t, 5, "cannot reach", "backup", "--http", n.HTTPAddr, file)
	if now, _ := os.ReadFile(file); !bytes.Equal(now, good) {
		t.Fatal("a backup that failed changed the earlier one")
	}
	n.Dir = target
	n.Seed = []string{"--join", harness.Addrs(t)[0]}
	n.Start()
	requireRefusalToRun(t, n, "holds a restored backup")
}

func TestClusterComesBackFromALostQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	survivor := c.Leader() // which has every acknowledged write
	load := startLedger(t, survivor)
	others := c.Others(survivor)
	for _, n := range others {
		n.Wipe()
	}
	file := filepath.Join(t.TempDir(), "salvaged")
	mustRun(t, 1, "locked", "backup", "--data", survivor.Dir, file)
	survivor.Kill() // so that the latest writes are in its log alone
	load.stop()

	mustRun(t, 0, "at revision", "backup", "--data", survivor.Dir, file)
	survivor.Dir = survivor.Dir + "-restored"
	survivor.Seed = nil
	restoreInto(t, survivor, file)
	survivor.Restart()
	for _, n := range others {
		joinThrough(n, survivor)
	}
	awaitMembers(t, survivor, "n1 n2 n3")
	requireEqualReplicas(t, survivor, 3)
	requireWrites(t, others[0], load.acknowledged())
}

func TestCompactGivesSpaceBack(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1, Flags: []string{"--history", "1"}, Failpoints: harness.SmallSizes()}).Nodes[0]
	load := startLedger(t, n)
	kv := n.Client()
	const files, size = 16, 512 << 10
	for i := range 2 * files {
		path := fmt.Sprint("/big/", i%files)
		var err error
		if i < files {
			_, err = kv.Set(t.Context(), path, client.Missing, make([]byte, size))
		} else {
			err = kv.Delete(t.Context(), path, client.Any)
		}
		testutil.Must(t, err)
	}
	deleted, err := kv.Rev(t.Context())
	testutil.Must(t, err)
	testutil.Retry(t, "the history to let go of the files", func() error {
		var status struct {
			Oldest int64 `json:"oldest_revision"`
		}
		if err := n.GetJSON("/v1/status", &status); err != nil || status.Oldest < deleted {
			return fmt.Errorf("it starts at %d: %w", status.Oldest, err)
		}
		return nil
	})
	load.stop()
	mustRun(t, 1, "locked", "compact", "--data", n.Dir)
	n.Stop()
	storeSize := func() int64 {
		info, err := os.Stat(filepath.Join(n.Dir, "store.db"))
		testutil.Must(t, err)
		return info.Size()
	}
	before := storeSize()
	mustRun(t, 0, "went from", "compact", "--data", n.Dir)
	if after := storeSize(); before < files*size || after > files*size/4 {
		t.Fatalf("the store file went from %d to %d bytes", before, after)
	}
	n.Restart()
	requireWrites(t, n, load.acknowledged())
}

func TestBumpedClusterTreatsTheSkippedRevisionsAsPastItsHistory(t *testing.T) {
	t.Parallel()
	const bump = 1_000_000_000_000
	old := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	oldLoad := startLedger(t, old)
	oldLoad.stop()
	file := filepath.Join(t.TempDir(), "kvd.backup")
	mustRun(t, 0, "Saved", "backup", "--http", old.HTTPAddr, file)
	old.Kill()
	var saved int64
	_, said, _ := strings.Cut(mustRun(t, 0, "is whole", "verify", file).Stdout(), "at revision ")
	testutil.Value(fmt.Sscanf(said, "%d", &saved))

	options := harness.Options{
		Nodes: 1, Flags: []string{"--history", "50"}, Failpoints: harness.SmallSizes(),
	}
	c := harness.New(t, options)
	first := c.Nodes[0]
	mustRun(t, 0, fmt.Sprintf("Restored revision %d.", saved+bump),
		"restore", "--data", first.Dir, "--bump-revision", fmt.Sprint(bump), file)
	c.StartAll()
	kv := first.Client()
	firstEvent := func(from int64) (client.Event, error) {
		for event, err := range kv.Watch(patiently(t), "/**", from) {
			return event, err
		}
		return client.Event{}, nil
	}
	for _, from := range []int64{1, saved + 1, saved + bump/2, saved + bump} {
		if _, err := firstEvent(from); !errors.Is(err, client.ErrCompacted) {
			t.Errorf("a watch from %d gives %v", from, err)
		}
	}
	if event, err := firstEvent(saved + bump + 1); err != nil || event.Rev <= saved+bump {
		t.Errorf("a watch from just after the gap gives %+v, %v", event, err)
	}

	second := c.Join("n2")
	requireWrites(t, second, oldLoad.acknowledged())
	for path, cas := range oldLoad.acknowledged() {
		next, err := kv.Set(t.Context(), path, cas, nil)
		if err != nil || next <= saved+bump {
			t.Fatalf("%s went from cas %d to %d, %v", path, cas, next, err)
		}
		testutil.Must(t, kv.Delete(t.Context(), path, next))
	}
	testutil.Eventually(t, "the history to be trimmed", func() bool {
		var status struct {
			Oldest int64 `json:"oldest_revision"`
		}
		return second.GetJSON("/v1/status", &status) == nil && status.Oldest > saved+bump
	})
	requireEqualReplicas(t, first, 2)
	second.Stop()
	mustRun(t, 0, "is whole", "verify", second.Dir)
}

func TestRestoreThatCrashedCanBeRunAgain(t *testing.T) {
	t.Parallel()
	n := harness.Start(t, harness.Options{Nodes: 1}).Nodes[0]
	load := startLedger(t, n)
	load.stop()
	n.Kill()
	file := filepath.Join(t.TempDir(), "kvd.backup")
	mustRun(t, 0, "Saved", "backup", "--data", n.Dir, file)

	n.Dir += "-restored"
	crashing := harness.Command{
		Args: []string{"restore", "--data", n.Dir, file},
		Env:  []string{"FAILPOINTS=restore/renamed=crash"},
	}.Start(t)
	if code := crashing.Wait(); code != -1 {
		t.Fatalf("the restore ended with %d", code)
	}
	n.Start()
	requireRefusalToRun(t, n, "run `kvd restore` again")
	restoreInto(t, n, file)
	n.Restart()
	requireWrites(t, n, load.acknowledged())
}
