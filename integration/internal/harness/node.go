package harness

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"kvd/client"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

// Node is a data directory and a set of addresses, on which one process after
// another serves. The exported fields take effect at the next Start.
type Node struct {
	// Process is the latest run.
	*Process

	Name, Dir string
	// Binary is empty for the one under test.
	Binary string
	// Where the node listens.
	DoozerAddr, Doozer08Addr, ObigAddr, SHPAddr, PacketAddr, HTTPAddr, PeerAddr string
	// Advertised is where its peers call it: PeerAddr, or a proxy in front of that.
	Advertised string
	// Seed is --cluster or --join with its value, or nothing.
	Seed []string
	// Flags come last, so they override the rest.
	Flags, Env []string
	// Failpoints are settings of package failpoint/inject.
	Failpoints []string

	cluster *Cluster
	t       testing.TB
	paused  atomic.Bool
}

// Status is the part of /v1/status that the harness needs.
type Status struct {
	ID, Leader     string
	Revision       int64
	Term           uint64
	ClusterVersion int      `json:"cluster_version"`
	ToUpgrade      []string `json:"to_upgrade"`
}

// quickStart halves the cost of a start, which reads a whole log file.
var quickStart = []string{"segment-bytes=1048576"}

// Start runs `kvd serve` and does not wait. The failpoints hold for this run only.
func (n *Node) Start(failpoints ...string) {
	n.t.Helper()
	args := []string{
		"serve", "--id", n.Name, "--data", n.Dir, "--host", Host(),
		"--doozer-addr", n.DoozerAddr,
		"--doozer08-addr", n.Doozer08Addr,
		"--obig-addr", n.ObigAddr,
		"--shp-addr", n.SHPAddr,
		"--packet-addr", n.PacketAddr,
		"--http-addr", n.HTTPAddr,
		"--peer-addr", n.PeerAddr,
	}
	if n.Advertised != n.PeerAddr {
		args = append(args, "--advertise", n.Advertised)
	}
	settings := "FAILPOINTS=" + strings.Join(slices.Concat(quickStart, n.Failpoints, failpoints), " ")
	n.paused.Store(false)
	command := Command{
		Binary: n.Binary,
		Args:   slices.Concat(args, n.Seed, n.Flags),
		Env:    append([]string{settings}, n.Env...),
	}
	n.Process = command.Start(n.t)
	n.name = n.Name
}

// Restart kills the node if it runs, starts it and waits until it is ready.
func (n *Node) Restart() {
	n.t.Helper()
	n.Kill()
	n.Start()
	n.WaitReady()
}

// Pause sends SIGSTOP.
func (n *Node) Pause() {
	n.paused.Store(true)
	n.Signal(syscall.SIGSTOP)
}

// Resume sends SIGCONT.
func (n *Node) Resume() {
	n.Signal(syscall.SIGCONT)
	n.paused.Store(false)
}

// Up reports whether the node runs and is not paused.
func (n *Node) Up() bool { return n.Process != nil && n.Running() && !n.paused.Load() }

// Wipe kills the node and removes its data.
func (n *Node) Wipe() {
	n.t.Helper()
	n.Kill()
	if err := os.RemoveAll(n.Dir); err != nil {
		n.t.Fatal(err)
	}
}

// CopyDir copies the data directory of a node as it is at one moment, and returns the
// copy. A node that runs is paused meanwhile.
func (n *Node) CopyDir() string {
	n.t.Helper()
	if n.Running() {
		n.Pause()
		defer n.Resume()
		// The signal takes a moment to stop every thread.
		_, err := syscall.Wait4(n.Pid(), nil, syscall.WUNTRACED, nil)
		testutil.Must(n.t, err)
	}
	dir := filepath.Join(n.t.TempDir(), n.Name)
	testutil.Must(n.t, os.CopyFS(dir, os.DirFS(n.Dir)))
	return dir
}

// Get fetches a path from the HTTP port. Any status but 200 is an error.
func (n *Node) Get(path string) ([]byte, error) { return n.fetch(http.MethodGet, path) }

func (n *Node) fetch(method, path string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	url := n.cluster.scheme + "://" + n.HTTPAddr + path
	request, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		return nil, err
	}
	if o := n.cluster.options; o.Password != "" {
		request.SetBasicAuth(o.Role, o.Password)
	}
	response, err := n.cluster.http.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s%s: %s: %s", n.Name, path, response.Status, body)
	}
	return body, err
}

// GetJSON decodes what Get returns.
func (n *Node) GetJSON(path string, into any) error {
	body, err := n.Get(path)
	if err != nil {
		return err
	}
	return json.Unmarshal(body, into)
}

// Status asks the node what it knows.
func (n *Node) Status() (s Status, err error) {
	err = n.GetJSON("/v1/status", &s)
	return s, err
}

// WaitReady waits until the node serves linearizable reads, and writes.
func (n *Node) WaitReady() {
	n.t.Helper()
	testutil.Retry(n.t, n.Name+" to be ready", func() error {
		if !n.Running() {
			n.t.Fatalf("%s has exited", n.Name)
		}
		_, err := n.Get("/readyz")
		return err
	})
}

// Client connects the Go client to this node alone, until the test ends.
func (n *Node) Client() *client.Client {
	n.t.Helper()
	return n.cluster.Client(n)
}

// Doozer connects to the node's streaming doozer port, until the test ends.
func (n *Node) Doozer() *doozertest.Client {
	n.t.Helper()
	conn, err := doozertest.Dial(n.t.Context(), n.DoozerAddr)
	testutil.Must(n.t, err)
	n.t.Cleanup(conn.Close)
	return conn
}
