package httpapi

import (
	"crypto/tls"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/service/servicetest"
)

func basic(login string) []string {
	return []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte(login))}
}

func TestLoginsGetTheirRights(t *testing.T) {
	t.Parallel()
	s := listen(t, PortConfig{}).mount(Config{Service: servicetest.Start(t), Roles: testRoles(t)})
	for login, want := range map[string][3]int{
		"":                 {200, 401, 401},
		"boss:rw-secret":   {200, 200, 200},
		":rw-secret":       {200, 200, 200},
		"guest:ro-secret":  {200, 200, 403},
		"guest:rw-secret":  {200, 401, 401},
		"mirror:no-secret": {200, 403, 403},
	} {
		var headers []string
		if login != "" {
			headers = basic(login)
		}
		var got [3]int
		got[0], _ = s.ask("GET", "/readyz", headers...)
		got[1], _ = s.ask("GET", "/metrics", headers...)
		got[2], _ = s.ask("POST", "/v1/backup", headers...)
		if got != want {
			t.Errorf("%q got %v, want %v", login, got, want)
		}
	}
}

func TestProfilesExistOnlyWithTheFlag(t *testing.T) {
	t.Parallel()
	node := servicetest.Start(t)
	for pprof, want := range map[bool]int{false: 404, true: 200} {
		if got, _ := listen(t, PortConfig{}).mount(Config{Service: node, Pprof: pprof}).ask("GET", "/debug/pprof/goroutine"); got != want {
			t.Errorf("with Pprof %v: %d", pprof, got)
		}
	}
}

func TestOtherSitesPagesAreKeptOut(t *testing.T) {
	t.Parallel()
	s := listen(t, PortConfig{Hosts: []string{"db1.example"}}).mount(Config{Service: servicetest.Start(t)})
	for _, c := range []struct {
		want    int
		request string
		headers []string
	}{
		{200, "GET /v1/status", []string{"Host", "DB1.example.:8049"}},
		{200, "GET /v1/status", []string{"Host", "localhost"}},
		{200, "GET /v1/status", []string{"Host", "[::1]:8049"}},
		{421, "GET /v1/status", []string{"Host", "rebound.example:8049"}},
		{421, "GET /v1/status", []string{"Host", "127.0.0.1.rebound.example"}},
		{421, "GET /healthz", []string{"Host", "db1.example.rebound.example"}},
		{200, "POST /v1/hashes", []string{"Origin", "http://" + s.addr, "Sec-Fetch-Site", "same-origin"}},
		{403, "POST /v1/backup", []string{"Origin", "http://other.example"}},
		{403, "POST /v1/backup", []string{"Origin", "http://127.0.0.1:1"}},
		{403, "POST /v1/backup", []string{"Origin", "null"}},
		{403, "OPTIONS /v1/members/n1", []string{"Origin", "http://other.example"}},
		{403, "GET /v1/status", []string{"Sec-Fetch-Site", "same-site"}},
		{403, "GET /v1/status", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}},
		{403, "GET /", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "iframe"}},
		{200, "GET /", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}},
		{405, "GET /v1/backup", nil},
		{404, "GET /ui/..%2Fguard.go", nil},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		if got, body := s.ask(method, path, c.headers...); got != c.want {
			t.Errorf("%s %q: %d, want %d: %.100s", c.request, c.headers, got, c.want, body)
		}
	}
}

func TestNamesInTheCertificateAreKnown(t *testing.T) {
	t.Parallel()
	lender := httptest.NewTLSServer(nil) // of a certificate for example.com
	lender.Close()
	cert := &lender.TLS.Certificates[0]
	s := listen(t, PortConfig{TLS: &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return cert, nil }}})
	for host, want := range map[string]int{"example.com": 200, "example.org": 421} {
		request, _ := http.NewRequest(http.MethodGet, "https://"+s.addr+"/healthz", nil)
		request.Host, request.Close = host, true
		reply, err := lender.Client().Do(request)
		testutil.Must(t, err)
		reply.Body.Close()
		if reply.StatusCode != want {
			t.Errorf("%s: %d", host, reply.StatusCode)
		}
	}
}

func (s *site) send(text string) net.Conn {
	conn, err := net.Dial("tcp", s.addr)
	testutil.Must(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	_, err = io.WriteString(conn, text)
	testutil.Must(s.t, err)
	return conn
}

// untilClosed returns what the port sends before it closes the connection.
func untilClosed(t *testing.T, conn net.Conn) string {
	t.Helper()
	testutil.Must(t, conn.SetReadDeadline(time.Now().Add(20*time.Second)))
	said, err := io.ReadAll(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the connection is still open, after %q", said)
	}
	return string(said)
}

func TestSilentConnectionsMakeWayAtTheLimit(t *testing.T) {
	t.Parallel()
	s := listen(t, PortConfig{connections: 3})
	oldest, second := s.send(""), s.send("GET /healthz HTTP/1.1\r\nHost: localhost\r\n")
	s.send("")
	if status, _ := s.ask("GET", "/healthz"); status != 200 {
		t.Fatalf("one past the limit got %d", status)
	}
	untilClosed(t, oldest)
	_, err := io.WriteString(second, "Connection: close\r\n\r\n")
	testutil.Must(t, err)
	if said := untilClosed(t, second); !strings.Contains(said, "200 OK") {
		t.Fatalf("a connection within the limit got %q", said)
	}
}

func TestBadAndSlowRequestsAreEnded(t *testing.T) {
	t.Parallel()
	untilClosed(t, listen(t, PortConfig{patience: 50 * time.Millisecond}).send("GET /healthz HT"))
	s := listen(t, PortConfig{})
	const start = "GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n"
	for request, want := range map[string]string{
		start + "Content-Length: 1000\r\n\r\n":                   "400 Bad",
		start + "X: " + strings.Repeat("x", 63<<10) + "\r\n\r\n": "200 OK",
		start + "X: " + strings.Repeat("x", 70<<10) + "\r\n\r\n": "431 Request",
		"GET /readyz HTTP/1.0\r\n\r\n":                           "the node is starting",
	} {
		if said := untilClosed(t, s.send(request)); !strings.Contains(said, want) {
			t.Errorf("%.80q got %q, want %q", request, said, want)
		}
	}
}
