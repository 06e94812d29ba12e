package integration

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"kvd/client"
	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
)

// awaitFailure runs kvd until it exits with 5 and says text.
func awaitFailure(t *testing.T, text string, args ...string) {
	t.Helper()
	testutil.Retry(t, "kvd "+strings.Join(args, " ")+" says "+text, func() error {
		p := harness.Run(t, args...)
		if code := p.Wait(); code != 5 || !strings.Contains(p.Log(), text) {
			return fmt.Errorf("exit %d: %s", code, p.Log())
		}
		return nil
	})
}

// needFixedPorts skips a test that uses the default ports, unless it has them to itself.
func needFixedPorts(t *testing.T) {
	if harness.Host() == "127.0.0.1" {
		t.Skip("this system has no loopback address to spare")
	}
}

func TestNodeThatWaitsForItsPeersTellsTheCommands(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{})
	first := c.Nodes[0]
	first.Start()
	const reason = "waiting for its peers: a new cluster needs all of --cluster, and n2 does not"
	awaitFailure(t, reason, "health", "--http", first.HTTPAddr)
	awaitFailure(t, reason, "status", "--addr", first.ObigAddr)
	awaitFailure(t, reason, "get", "--timeout", "0.2", "--addr", first.ObigAddr, "/ping")
	awaitFailure(t, reason, "shell", "--timeout", "0.2", "--addr", first.ObigAddr)
}

func TestNodeThatWaitsForItsPeersTellsAClientOrServesItOnceTheyCome(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := harness.New(t, harness.Options{})
	first := c.Nodes[0]
	first.Env = []string{"DOOZER_RWSECRET=secret"}
	first.Start()
	awaitFailure(t, "waiting for its peers", "health", "--http", first.HTTPAddr)
	_, err := client.Dial(t.Context(), client.Config{Addrs: []string{first.ObigAddr}})
	if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), "for its peers") {
		t.Fatalf("the client was told %v", err)
	}
	if strings.Contains(err.Error(), "n2") {
		t.Errorf("a node with roles names its peers to anyone: %v", err)
	}

	early := testutil.Value(net.Dial("tcp", first.ObigAddr))
	defer early.Close()
	fmt.Fprint(early, "*\r\n")
	c.Nodes[1].Start()
	c.Nodes[2].Start()
	var challenge string
	if _, err := fmt.Fscan(early, &challenge); err != nil || strings.HasPrefix(challenge, "-") {
		t.Errorf("a client that came early got %q, %v", challenge, err)
	}
}

func TestNodeThatWaitsForItsPeersTellsCommandsThatUseADoozerURI(t *testing.T) {
	harness.SkipUnlessLong(t)
	needFixedPorts(t)
	// It is not parallel, because another test has the same port.
	first := harness.New(t, harness.Options{}).Nodes[0]
	first.Doozer08Addr = net.JoinHostPort(harness.Host(), "8046")
	first.ObigAddr = net.JoinHostPort(harness.Host(), "12050")
	first.Start()
	uri := "doozer:?ca=" + first.Doozer08Addr
	awaitFailure(t, "waiting for its peers", "ls", "--timeout", "0.2", "--addr", uri)
	awaitFailure(t, "waiting for its peers", "status", "--timeout", "0.2", "--addr", uri)
}

func TestOperatorCommandsPreferANodeWithALeaderAndNeedNone(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true})
	all := c.Nodes[0].ObigAddr + "," + c.Nodes[1].ObigAddr + "," + c.Nodes[2].ObigAddr
	c.Net.Isolate(c.Nodes[0])
	c.Leader(c.Nodes[1:]...)
	awaitFailure(t, "n1 knows of no leader", "status", "--hashes=no", "--addr", c.Nodes[0].ObigAddr)
	const reason = "waiting for a majority of its peers"
	awaitFailure(t, reason, "ls", "--timeout=1", "--addr", c.Nodes[0].ObigAddr)
	awaitFailure(t, reason, "health", "--addr", c.Nodes[0].ObigAddr)
	p := mustRun(t, 0, "Saved", "backup", "--addr", all, filepath.Join(t.TempDir(), "backup"))
	if strings.Contains(p.Log(), c.Nodes[0].HTTPAddr) {
		t.Errorf("the node that is cut off was asked: %s", p.Log())
	}
	c.Net.Heal()
}

func TestOperatorCommandsFindANodeOfTheRelease(t *testing.T) {
	harness.SkipUnlessLong(t)
	t.Parallel()
	needFixedPorts(t)
	c := harness.New(t, harness.Options{})
	for _, n := range c.Nodes {
		n.Binary = harness.ReleaseBinary(t)
	}
	second, third := c.Nodes[1], c.Nodes[2]
	second.ObigAddr = net.JoinHostPort(harness.Host(), "12050")
	second.HTTPAddr = net.JoinHostPort(harness.Host(), "8049")
	c.StartAll()
	c.Nodes[0].Stop()
	list := c.Nodes[0].ObigAddr + "," + third.ObigAddr
	backup := filepath.Join(t.TempDir(), "backup")
	mustRun(t, 0, "Cluster local at "+third.HTTPAddr+", revision", "backup", "--addr", list, backup)
	mustRun(t, 0, "ready", "health", "--addr", "doozer:?ca="+third.Doozer08Addr)

	// Without a quorum it cannot tell where its HTTP port is, and only the default is tried.
	third.Kill()
	mustRun(t, 0, "n3", "member", "list", "--addr", harness.Host())
	second.Kill()
	third.Start()
	awaitFailure(t, "with --http", "member", "list", "--addr", third.ObigAddr)
}

func TestDevOnABusyPortNamesOnlyFlagsThatItHas(t *testing.T) {
	t.Parallel()
	needFixedPorts(t)
	// This is the first port that each node of dev opens, so none of them starts.
	for _, port := range []string{"8047", "8147", "8247"} {
		busy := testutil.Value(net.Listen("tcp", net.JoinHostPort(harness.Host(), port)))
		defer busy.Close()
	}
	p := mustRun(t, 1, "is already in use", "dev", "--host", harness.Host(), "--data", t.TempDir())
	help := mustRun(t, 0, "", "dev", "--help").Stdout()
	for _, word := range strings.Fields(p.Log()) {
		if strings.HasPrefix(word, "--") && !strings.Contains(help, strings.Trim(word, ",.:")) {
			t.Errorf("dev has no %s: %s", word, p.Log())
		}
	}
}
