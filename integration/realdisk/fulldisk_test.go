//go:build realdisk && linux

package realdisk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/raftfsm/wal"
)

// A scenario here takes the binary to run. Its broken build is the first release.
func TestFullDisk(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		scenario func(t *testing.T, binary string) error
		// failure is what the first release says.
		failure string
	}{
		"writes are refused, and resume": {refuseWritesAndResume, "no space left"},
		"a backup needs no room":         {backUpWithoutRoom, "no space left"},
		"a join needs no room":           {joinWithoutRoom, "no space left"},
		"salvage from a full disk":       {salvageFromFullDisk, "no space left"},
		"salvage from a read-only disk":  {salvageFromReadOnlyDisk, "read-only file system"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testutil.Must(t, c.scenario(t, harness.Binary(t)))
		})
		t.Run(name+", which the first release fails", func(t *testing.T) {
			t.Parallel()
			wantFailure(t, c.scenario(t, harness.ReleaseBinary(t)), c.failure)
		})
	}
}

// smallDisk is a cluster of one node, which has a disk to itself.
type smallDisk struct {
	*disk
	cluster *harness.Cluster
	node    *harness.Node
	writes  writes
}

const valueSize = 256 << 10

// startOnSmallDisk starts a node on a disk of 256 MiB, and writes so many MiB to it.
// Its log is kept short, so that a node which joins needs a snapshot.
func startOnSmallDisk(t *testing.T, binary string, megabytes int) *smallDisk {
	s := &smallDisk{disk: newDisk(t, 256)}
	s.cluster = harness.New(t, harness.Options{Nodes: 1, Failpoints: []string{
		"segment-bytes=2097152", "snapshot-bytes=2097152", "trailing-bytes=65536",
	}})
	s.node = s.cluster.Nodes[0]
	s.node.Binary = binary
	s.node.Dir = filepath.Join(s.dir, s.node.Name)
	testutil.Must(t, start(t, s.node))
	testutil.Must(t, s.writes.addMany(t, s.node, megabytes<<20/valueSize, valueSize))
	return s
}

// startWithoutRoomForACopy leaves the node more than its reserve, and less than its store takes.
func startWithoutRoomForACopy(t *testing.T, binary string) *smallDisk {
	s := startOnSmallDisk(t, binary, 80)
	// A trim after the disk was filled would make room.
	testutil.Eventually(t, "the log to be trimmed", func() bool {
		segments, _ := os.ReadDir(filepath.Join(s.node.Dir, "log"))
		return len(segments) <= 4
	})
	s.node.Stop() // so that the store file has everything
	fill(t, s.dir, 60<<20)
	testutil.Must(t, start(t, s.node))
	return s
}

func refuseWritesAndResume(t *testing.T, binary string) error {
	s := startOnSmallDisk(t, binary, 1)
	free := fill(t, s.dir, 80<<20)
	// A large write is refused first, so smaller and smaller ones take what is left.
	for _, size := range []int{valueSize, valueSize / 16} {
		err := s.writes.addMany(t, s.node, 10_000, size)
		if !errors.Is(err, client.ErrStoreFull) {
			s.node.Wait()
			return errors.Join(err, checkRunning(s.node))
		}
	}
	s.node.WaitLog(`level=WARN msg="the disk is`)
	testutil.Eventually(t, "the metric of a low disk", func() bool {
		metrics, _ := s.node.Get("/metrics")
		return strings.Contains(string(metrics), "\nkvd_disk_low 1\n")
	})
	if err := s.writes.check(t, s.node); err != nil {
		return err
	}

	free()
	testutil.Retry(t, "writes to resume", func() error {
		testutil.Must(t, checkRunning(s.node))
		return s.writes.addMany(t, s.node, 8, valueSize)
	})
	s.node.Kill()
	s.reboot()
	if err := start(t, s.node); err != nil {
		return err
	}
	return s.writes.check(t, s.node)
}

func backUpWithoutRoom(t *testing.T, binary string) error {
	s := startWithoutRoomForACopy(t, binary)
	file := filepath.Join(t.TempDir(), "backup")
	if err := kvd(t, "backup", "--http", s.node.HTTPAddr, file); err != nil {
		return fmt.Errorf("%w; the node says: %s", err, s.node.Log())
	}
	if err := checkRunning(s.node); err != nil {
		return err
	}
	return s.checkBackup(t, file)
}

func joinWithoutRoom(t *testing.T, binary string) error {
	s := startWithoutRoomForACopy(t, binary)
	joiner := s.cluster.Add("n2")
	joiner.Binary = binary
	joiner.Seed = []string{"--join", s.node.Advertised}
	joiner.Start()
	var failure error
	testutil.Eventually(t, "the snapshot to be installed", func() bool {
		failure = checkRunning(s.node, joiner)
		if strings.Contains(s.node.Log(), "no space left") {
			failure = errors.New("the leader has met a disk with no space left")
		}
		return failure != nil || strings.Contains(joiner.Log(), "installed a snapshot")
	})
	if failure != nil {
		return failure
	}
	joiner.WaitReady()
	return s.writes.check(t, joiner)
}

func salvageFromFullDisk(t *testing.T, binary string) error {
	s := startOnSmallDisk(t, binary, 1)
	s.node.Kill()
	fill(t, s.dir, 0)
	return s.salvage(t, binary)
}

func salvageFromReadOnlyDisk(t *testing.T, binary string) error {
	s := startOnSmallDisk(t, binary, 1)
	s.node.Kill()
	s.run("mount", "-o", "remount,ro", s.dir)
	return s.salvage(t, binary)
}

// salvage saves the stopped node to standard output, and checks what that restores to.
func (s *smallDisk) salvage(t *testing.T, binary string) error {
	args := []string{"backup", "--data", s.node.Dir, "-"}
	p := harness.Command{Binary: binary, Args: args, Dir: s.node.Dir}.Start(t)
	if p.Wait() != 0 {
		return errors.New(p.Log())
	}
	if err := kvd(t, "verify", s.node.Dir); err != nil {
		return err
	}
	file := filepath.Join(t.TempDir(), "backup")
	testutil.Must(t, os.WriteFile(file, []byte(p.Stdout()), 0o600))
	return s.checkBackup(t, file)
}

// checkBackup fails unless a node that is restored from file has every acknowledged write.
func (s *smallDisk) checkBackup(t *testing.T, file string) error {
	restored := harness.New(t, harness.Options{Nodes: 1}).Nodes[0]
	if err := kvd(t, "restore", "--data", restored.Dir, file); err != nil {
		return err
	}
	if err := start(t, restored); err != nil {
		return err
	}
	return s.writes.check(t, restored)
}

func TestLogTakesAppendsAfterSomethingElseHasFilledTheDisk(t *testing.T) {
	t.Parallel()
	d := newDisk(t, 32)
	dir := filepath.Join(d.dir, "log")
	options := wal.Options{
		SegmentBytes: 4 << 20,
		Write:        func(write func() error) error { return write() },
	}
	testutil.Must(t, wal.Create(dir, options))
	log := testutil.Value(wal.Open(dir, options))
	defer log.Close()
	fill(t, d.dir, 0)
	for index := range uint64(15) {
		entry := &raft.Log{Index: index + 1, Term: 1, Data: make([]byte, valueSize)}
		testutil.Must(t, log.Append([]*raft.Log{entry}))
	}
}
