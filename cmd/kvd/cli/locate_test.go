package cli

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"kvd/cmd/kvd/server"
	"kvd/cmd/kvd/server/servertest"
	"kvd/internal/testutil"
)

// prod is a node of the cluster "prod", with an HTTP port that nobody could guess.
func prod(o *server.Options) {
	o.ClusterName = "prod"
	o.Addrs[server.HTTP] = ":0"
}

// hungPort takes connections and never answers.
func hungPort(t *testing.T) net.Listener {
	l := testutil.Value(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { l.Close() })
	return l
}

// deadPort hangs up on every connection.
func deadPort(t *testing.T) string {
	return servePort(t, func(net.Conn) {})
}

// tunnel forwards a port of its own to addr.
func tunnel(t *testing.T, addr string) string {
	return servePort(t, forwardTo(addr))
}

func forwardTo(addr string) func(net.Conn) {
	return func(front net.Conn) {
		back, err := net.Dial("tcp", addr)
		if err != nil {
			return
		}
		go func() {
			defer back.Close()
			_, _ = io.Copy(back, front)
		}()
		_, _ = io.Copy(front, back)
	}
}

func servePort(t *testing.T, serve func(net.Conn)) string {
	return serveListener(hungPort(t), serve)
}

func serveListener(l net.Listener, serve func(net.Conn)) string {
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				serve(conn)
			}()
		}
	}()
	return l.Addr().String()
}

// says runs a command line, and compares its standard error as sees does its output.
func (u user) says(stdin, line, want string) {
	u.t.Helper()
	_, _, stderr := u.try(stdin, line)
	u.matches(line, stderr, want)
}

func TestOperatorCommandsGoWhereTheAddrSays(t *testing.T) {
	u := newUser(t, prod)
	live, http := u.addr, u.node.Addr(server.HTTP)
	member := "n1\tleader\t127.0.0.1:#\t" + live + "\t" + http + "\n"
	for _, addr := range []string{
		live,
		http,
		deadPort(t) + "," + hungPort(t).Addr().String() + "," + live,
		tunnel(t, live),
		"doozer:?ca=" + deadPort(t) + "&ca=" + u.node.Addr(server.Doozer08),
	} {
		u.addr = addr
		u.sees("member list", member)
	}

	u.addr = ""
	t.Setenv("DOOZER_URI", "doozer:?ca="+u.node.Addr(server.Doozer08))
	u.sees("health", "ready\n")
	t.Setenv("KVD_ADDR", live)
	t.Setenv("DOOZER_URI", "doozer:?ca="+deadPort(t))
	operate(t, 0, "Cluster prod as n1 sees it", "status")
	u.sees("__complete member remove ", "n1\n:4\n")
	u.says("", "backup "+filepath.Join(t.TempDir(), "backup"),
		"Cluster prod at "+http+", revision #.\nSaved the cluster (#.# KiB).\n")

	dead := deadPort(t)
	t.Setenv("KVD_ADDR", dead)
	lines := []string{"status", "health", "member remove n1", "leader transfer", "backup -"}
	for _, line := range lines {
		u.fails("", line, exitUnavailable, dead)
	}
	u.fails("", "status --addr ,", exitUsage, "names no node")
	u.fails("", "backup --addr "+live+" --data d -", exitUsage, "only one of them")
	u.says("", "health --http "+http, "")
	t.Setenv("KVD_HTTP", http)
	u.says("", "health", "")
	u.says("", "health --addr "+dead, "Using KVD_HTTP ("+http+"), which wins over --addr.\n")
}

func TestOperatorCommandsRefuseAnotherNodeAtTheHTTPAddress(t *testing.T) {
	t.Parallel()
	// This is what a tunnel to a distant node shows, if one here has the same HTTP address.
	u := newUser(t, prod)
	u.addr = strings.TrimPrefix(fakeHTTPPort(t, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"run":"distant","http_addr":%q}`, u.node.Addr(server.HTTP))
	}), "http://")
	u.fails("", "backup -", exitUnavailable, "is another node's")

	u = newUser(t)
	u.fails("", "status", exitUnavailable, "its HTTP port is off")
}

func TestOperatorCommandsRefuseAnotherNodeBesideATunnelToADoozerPort(t *testing.T) {
	t.Parallel()
	const nearHost = "127.117.255.1"
	u := newUser(t, prod)
	doozer := u.node.Addr(server.Doozer08)
	l, err := net.Listen("tcp", net.JoinHostPort(nearHost, portOf(doozer)))
	if err != nil {
		t.Skip("no second loopback address:", err)
	}
	defer l.Close()
	newUser(t, func(o *server.Options) {
		o.Addrs[server.HTTP] = net.JoinHostPort(nearHost, portOf(u.node.Addr(server.HTTP)))
	})
	u.addr = "doozer:?ca=" + serveListener(l, forwardTo(doozer))
	u.fails("", "backup -", exitUnavailable, "is another node's")
}

func TestOperatorCommandsRefuseAnotherClusterThatShowsTheSameAddresses(t *testing.T) {
	t.Parallel()
	const advertised = "127.119.255.2"
	far := newUser(t, prod, func(o *server.Options) { o.Advertise = advertised })
	doozer := far.node.Addr(server.Doozer08)
	l, err := net.Listen("tcp", net.JoinHostPort(advertised, portOf(doozer)))
	if err != nil {
		t.Skip("no second loopback address:", err)
	}
	defer l.Close()
	newUser(t, prod, func(o *server.Options) {
		o.Addrs[server.HTTP] = net.JoinHostPort(advertised, portOf(far.node.Addr(server.HTTP)))
	})
	far.addr = "doozer:?ca=" + serveListener(l, forwardTo(doozer))
	far.fails("", "backup -", exitUnavailable, "is another node's")
}

func TestClientCommandsRefuseAnotherClusterBesideATunnelToADoozerPort(t *testing.T) {
	t.Parallel()
	const advertised = "127.119.255.1"
	l, err := net.Listen("tcp", net.JoinHostPort(advertised, "0"))
	if err != nil {
		t.Skip("no second loopback address:", err)
	}
	l.Close()
	far := newUser(t, func(o *server.Options) { o.Advertise = advertised })
	near := newUser(t, func(o *server.Options) {
		o.Addrs[server.Obig] = net.JoinHostPort(advertised, portOf(far.addr))
	})
	far.addr = "doozer:?ca=" + tunnel(t, far.node.Addr(server.Doozer08))
	far.fails("", "set /a 1", exitUnavailable, "is another cluster's")
	near.fails("", "get /a", exitNotFound, "not found")
}

func TestClientCommandsSayWhenTheyFallBackToThisMachine(t *testing.T) {
	// The password file stops each command before it dials.
	u := user{t: t}
	const line, failure = "get /a --password-file /no/such", "kvd: --password-file: " +
		"open /no/such: no such file or directory\n"
	u.says("", line, failure)
	u.says("", line+" --addr=", "Using 127.0.0.1:12050, as --addr names no node.\n"+failure)
	t.Setenv("KVD_HTTP", "127.0.0.1:8049")
	u.says("", line, failure)
	t.Setenv("KVD_HTTP", "127.0.0.2")
	u.says("", line, "Using 127.0.0.1:12050: this command takes KVD_ADDR, not KVD_HTTP.\n"+failure)
}

func TestOperatorCommandsFindASecuredNodeThatIsAdvertisedElsewhere(t *testing.T) {
	t.Parallel()
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	key := testutil.Value(x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey))
	pemFile := func(kind string, data []byte) string {
		return tempFile(t, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: data})))
	}
	cert := pemFile("CERTIFICATE", donor.Certificate().Raw)
	u := newUser(t, prod, func(o *server.Options) {
		o.TLSCert, o.TLSKey = cert, pemFile("PRIVATE KEY", key)
		o.RWSecret, o.ROSecret = "write", "read"
		// Like the machine's name in place of a wildcard, this is of no use to the client.
		o.Advertise = "::1"
	})
	trust := " --tls-ca " + cert
	u.sees("health"+trust, "ready\n")
	u.fails("", "health --tls", exitFailure, "check --tls-ca")
	u.fails("", "health", exitUnavailable, "TLS")
	u.fails("", "status"+trust, exitDenied, "--password-file")
	u.fails("", "backup -"+trust+" --password-file "+tempFile(t, "read"), exitDenied, "may not")
	u.pipe("", "backup - --role rw"+trust+" --password-file "+tempFile(t, "write"))
	u.addr = "doozer:?sk=write&ca=" + u.node.Addr(server.Doozer08)
	u.pipe("", "backup -"+trust)
}

func TestCommandsThatChangeOrSaveAClusterNameIt(t *testing.T) {
	t.Parallel()
	options := servertest.Options(t.TempDir())
	prod(&options)
	node := testutil.Value(servertest.Launch(options))
	u := user{t: t, addr: node.Addr(server.Obig)}
	named := "Cluster prod at " + u.addr + ", revision #.\n"
	u.says("", "set /d/a 1", "")
	u.says("", "table put shop users al c=v", "")
	u.says("", "del -r /d", named)
	u.says("", "dump shop -", named+"Dumped 1 cell (# B).\n")
	u.says(u.pipe("", "dump shop -"), "load copy -", named+"Loaded 1 cell (# B).\n")
	source := newUser(t).node.Addr(server.Doozer08)
	_, _, said := u.try("", "import "+source)
	if !strings.Contains(said, "Cluster prod at "+u.addr) {
		t.Errorf("import said %q", said)
	}
	u.says("", "leader transfer n1", "Cluster prod at "+node.Addr(server.HTTP)+", revision #.\n")
	testutil.Must(t, node.Stop())

	u.addr = ""
	backup := filepath.Join(t.TempDir(), "backup")
	restored := filepath.Join(t.TempDir(), "restored")
	named = "Cluster prod in " + options.Data + ", revision "
	operate(t, 0, named, "compact", "--data", options.Data)
	operate(t, 0, named, "backup", "--data", options.Data, backup)
	operate(t, 0, "Cluster prod in "+restored+", revision ", "restore", "--data", restored, backup)

	removing := fakeHTTPPort(t, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"cluster":"prod","revision":7}`)
	})
	u.sees("member rm n2 --http "+removing, "Removed n2.\n")
	u.says("", "member rm n2 --http "+removing, "Cluster prod at 127.0.0.1:#, revision 7.\n")
}

// writerFunc is an io.Writer that calls a function.
type writerFunc func()

func (f writerFunc) Write(data []byte) (int, error) {
	f()
	return len(data), nil
}

func TestDumpNamesNoRevisionThatItLacks(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.pipe("", "table put shop users al c=v")
	var missed, named int
	meanwhile := func() { _, _ = fmt.Sscan(u.pipe("", "set /later 1"), &missed) }
	var said strings.Builder
	args := []string{"dump", "--addr", u.addr, "shop", "-"}
	run(t.Context(), args, nil, writerFunc(meanwhile), &said)
	_, err := fmt.Sscanf(said.String(), "Cluster local at "+u.addr+", revision %d", &named)
	if err != nil || named >= missed {
		t.Errorf("a dump without revision %d said %q", missed, &said)
	}
}
