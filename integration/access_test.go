package integration

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"kvd/integration/internal/harness"
	"kvd/integration/internal/talk"
	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
	"kvd/proto/httpapi"
)

// Every secret in these tests has this in it, so that one search finds any.
const secretMark = "s3cret-"

const accessRoles = `[
	{"role": "reader", "password": "s3cret-r", "perms": ["Read_only"]},
	{"role": "writer", "password": "s3cret-w", "perms": ["Full_access"]},
	{"role": "idle", "password": "s3cret-i", "perms": ["Replication"]}
]`

// securedNode is a single node with roles, TLS and a cluster key.
type securedNode struct {
	*harness.Node
	t     *testing.T
	files string
	tls   *tls.Config // trusts the latest certificate alone
}

func startSecuredNode(t *testing.T, env ...string) *securedNode {
	n := &securedNode{t: t, files: t.TempDir()}
	n.newCertificate()
	n.Node = harness.Start(t, harness.Options{
		Nodes: 1, Role: "reader", Password: secretMark + "r", TLS: n.tls, Env: env,
		Flags: []string{
			"--auth-file", n.write("roles.json", accessRoles), "--cluster-key-file", n.write("key", strings.Repeat(secretMark, 8)),
			"--tls-cert", filepath.Join(n.files, "cert.pem"), "--tls-key", filepath.Join(n.files, "key.pem"),
			"--pprof", "--log-level", "debug",
		},
	}).Nodes[0]
	return n
}

func (n *securedNode) write(name, content string) (path string) {
	path = filepath.Join(n.files, name)
	testutil.Must(n.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (n *securedNode) newCertificate() {
	public, private, err1 := ed25519.GenerateKey(nil)
	template := &x509.Certificate{IPAddresses: []net.IP{net.ParseIP(harness.Host())}, NotAfter: time.Now().Add(time.Hour)}
	cert, err2 := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, err3 := x509.MarshalPKCS8PrivateKey(private)
	testutil.Must(n.t, errors.Join(err1, err2, err3))
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
	n.write("cert.pem", string(certPEM))
	n.write("key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	n.tls = &tls.Config{RootCAs: x509.NewCertPool(), ServerName: harness.Host()}
	n.tls.RootCAs.AppendCertsFromPEM(certPEM)
}

// as returns the login of an access level. obigstore's handshake cannot be skipped, so
// there the level nobody logs in with a role that has no rights.
func (n *securedNode) as(who accessLevel, p *talk.Protocol) talk.Login {
	role := [...]string{"", "reader", "writer"}[who]
	if who == nobody && (p == talk.Text || p == talk.Binary) {
		role = "idle"
	}
	if role == "" {
		return talk.Login{TLS: n.tls}
	}
	return talk.Login{Role: role, Password: secretMark + role[:1], TLS: n.tls}
}

// try makes one request on a new connection.
func (n *securedNode) try(p *talk.Protocol, login talk.Login, row accessRow) error {
	c, err := p.Connect(n.Node, login)
	if err != nil {
		return fmt.Errorf("logging in: %s", err.Error()) // not to be taken for the request's refusal
	}
	defer c.Close()
	var opened talk.Reply
	// A client that is refused a keyspace handle makes the request with handle 0.
	switch p {
	case talk.Text:
		opened, _ = c.Do(textAccess[0].request(0))
	case talk.Binary:
		opened, _ = c.Do(binaryAccess()[0].request(0))
	}
	_, err = c.Do(row.request(opened.Number))
	return err
}

func (n *securedNode) fetch(login talk.Login, method, url string) (status int, body string, err error) {
	scheme := "https://"
	if login.TLS == nil {
		scheme = "http://"
	}
	request, err := http.NewRequestWithContext(n.t.Context(), method, scheme+n.HTTPAddr+url, nil)
	if err != nil {
		return 0, "", err
	}
	if login.Role != "" {
		request.SetBasicAuth(login.Role, login.Password)
	}
	response, err := (&http.Transport{TLSClientConfig: login.TLS, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

func (n *securedNode) revision() int64 {
	status, err := n.Status()
	testutil.Must(n.t, err)
	return status.Revision
}

func TestEveryCommandAndRouteAsNobodyReaderAndWriter(t *testing.T) {
	t.Parallel()
	for _, p := range talk.All() {
		for _, verb := range p.Verbs {
			if !slices.ContainsFunc(accessTable(p), func(r accessRow) bool { return r.verb == verb }) {
				t.Errorf("the access table lacks %s %s", p.Name, verb)
			}
		}
	}
	for _, route := range httpapi.Routes() {
		if _, ok := httpAccess[route.Method+" "+route.Pattern]; !ok {
			t.Errorf("the access table lacks %s %s", route.Method, route.Pattern)
		}
	}

	n := startSecuredNode(t)
	awaitTick(t, n.Node)
	testutil.Must(t, n.try(talk.Text, n.as(writer, talk.Text), textAccess[0]))
	before := n.revision()
	for who, name := range []string{"nobody", "a reader", "a writer"} {
		who := accessLevel(who)
		var all sync.WaitGroup // a check-in takes seconds to be answered
		for _, p := range talk.All() {
			all.Go(func() {
				for _, row := range accessTable(p) {
					err := n.try(p, n.as(who, p), row)
					right := errors.Is(err, kverr.ErrDenied)
					if who >= row.needs {
						right = row.allowedResult(err)
					}
					if !right {
						t.Errorf("%s %s as %s: %v", p.Name, row.verb, name, err)
					}
				}
			})
		}
		for route, row := range httpAccess {
			method, _, _ := strings.Cut(route, " ")
			want := [...]int{nobody: http.StatusUnauthorized, reader: http.StatusForbidden, writer: 0}[who]
			if who >= row.needs {
				want = row.status
			}
			if status, body, err := n.fetch(n.as(who, nil), method, row.url); status != want {
				t.Errorf("%s as %s: %d %.200s, %v; want %d", route, name, status, body, err, want)
			}
		}
		all.Wait()
		if wrote := n.revision() != before; wrote != (who == writer) {
			t.Errorf("did %s write anything? %v", name, wrote)
		}
	}

	_, metrics, _ := n.fetch(n.as(reader, nil), http.MethodGet, "/metrics")
	for _, p := range talk.Files() {
		if series := fmt.Sprintf(`kvd_request_errors_total{protocol=%q,verb="SET"} `, p.Label); !strings.Contains(metrics, series) || strings.Contains(metrics, series+"0") {
			t.Errorf("the metrics count no refused SET over %s", p.Name)
		}
	}
}

func TestNoPortLetsInAWrongPasswordOrPlainTextAndNoSecretShows(t *testing.T) {
	t.Parallel()
	n := startSecuredNode(t, "DOOZER_RWSECRET="+secretMark+"rw", "DOOZER_ROSECRET="+secretMark+"ro")
	wrong := talk.Login{Role: "writer", Password: secretMark + "wrong", TLS: n.tls}
	plain := talk.Login{Role: "writer", Password: secretMark + "w"}
	for _, p := range talk.All() {
		if _, err := p.Connect(n.Node, wrong); !errors.Is(err, kverr.ErrDenied) {
			t.Errorf("%s with a wrong password: %v", p.Name, err)
		}
		if _, err := p.Connect(n.Node, plain); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%s without TLS: %v", p.Name, err)
		}
	}
	if status, _, err := n.fetch(wrong, http.MethodGet, "/v1/status"); status != http.StatusUnauthorized {
		t.Errorf("HTTP with a wrong password: %d, %v", status, err)
	}
	if status, _, _ := n.fetch(plain, http.MethodGet, "/healthz"); status == http.StatusOK {
		t.Error("HTTP answers without TLS")
	}

	for _, p := range talk.Files() {
		for role, want := range map[string]error{"rw": nil, "ro": kverr.ErrDenied} {
			c := p.Dial(t, n.Node, talk.Login{Role: role, Password: secretMark + role, TLS: n.tls})
			if _, err := c.Do(talk.Request{Verb: "SET", Path: "/a", Cas: doozertest.Clobber}); !errors.Is(err, want) {
				t.Errorf("SET over %s with doozer's %s secret: %v", p.Name, role, err)
			}
		}
	}

	shown := map[string]string{}
	for _, url := range []string{"/metrics", "/v1/status", "/v1/cluster"} {
		body, err := n.Get(url)
		testutil.Must(t, err)
		shown[url] = string(body)
	}
	n.Stop()
	shown["the log"] = n.Log() + n.Stdout()
	err := filepath.WalkDir(n.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		shown[path] = string(content)
		return err
	})
	testutil.Must(t, err)
	for where, text := range shown {
		if strings.Contains(text, secretMark) {
			t.Errorf("%s holds a secret", where)
		}
	}
}

func TestHangUpReloadsRolesAndCertificate(t *testing.T) {
	t.Parallel()
	n := startSecuredNode(t)
	set := talk.Request{Verb: "SET", Path: "/a", Cas: doozertest.Clobber}
	var old []*talk.Conn
	for _, p := range talk.Files() {
		old = append(old, p.Dial(t, n.Node, n.as(writer, p)))
	}

	n.write("roles.json", strings.Replace(accessRoles, `"s3cret-w"`, `s3cret-w`, 1))
	n.write("key.pem", "half written")
	n.Signal(syscall.SIGHUP)
	n.WaitLog("line 3")
	for _, p := range talk.Files() {
		if _, err := p.Dial(t, n.Node, n.as(writer, p)).Do(set); err != nil {
			t.Errorf("%s after a reload of bad files: %v", p.Name, err)
		}
	}

	n.write("roles.json", strings.NewReplacer("Read_only", "Full_access", "Full_access", "Read_only").Replace(accessRoles))
	n.newCertificate()
	n.Signal(syscall.SIGHUP)
	testutil.Retry(t, "the new certificate", func() error {
		_, _, err := n.fetch(n.as(nobody, nil), http.MethodGet, "/healthz")
		return err
	})
	for i, p := range talk.Files() {
		if _, err := old[i].Do(set); !errors.Is(err, kverr.ErrDenied) {
			t.Errorf("%s: an open connection of a role that may no longer write: %v", p.Name, err)
		}
		if _, err := p.Dial(t, n.Node, n.as(reader, p)).Do(set); err != nil {
			t.Errorf("%s: a role that may now write: %v", p.Name, err)
		}
	}
	if strings.Contains(n.Log(), secretMark) {
		t.Error("the log holds a secret")
	}
}
