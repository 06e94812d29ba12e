package httpapi

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
	"kvd/store/table"
	"kvd/store/tree"
)

// site is a port on a real node.
type site struct {
	t    testing.TB
	addr string
	port *Port
	api  *API
}

// listen opens a port that has no API yet.
func listen(t testing.TB, cfg PortConfig) *site {
	l := servicetest.Listen(t, "127.0.0.1:0")
	cfg.Log = slog.New(slog.DiscardHandler)
	s := &site{t: t, addr: l.Addr().String(), port: Listen(l, cfg)}
	t.Cleanup(s.close)
	return s
}

func (s *site) mount(cfg Config) *site {
	if cfg.Roles == nil {
		cfg.Roles = auth.Open()
	}
	cfg.Metrics = prometheus.NewRegistry()
	cfg.Log = slog.New(slog.DiscardHandler)
	s.api = New(cfg)
	s.port.Mount(s.api)
	return s
}

func (s *site) close() { s.port.Close(context.Background()) }

func serve(t testing.TB, node *service.Service) *site {
	return listen(t, PortConfig{}).mount(Config{Service: node})
}

func serveAll(t testing.TB, cluster *servicetest.Cluster) (sites []*site) {
	for _, node := range cluster.Nodes {
		sites = append(sites, serve(t, node))
	}
	return sites
}

func testRoles(t testing.TB) *auth.Roles {
	file := filepath.Join(t.TempDir(), "roles.json")
	testutil.Must(t, os.WriteFile(file, []byte(`[
		{"role": "boss", "password": "rw-secret", "perms": ["Full_access"]},
		{"role": "guest", "password": "ro-secret", "perms": ["Read_only"]},
		{"role": "mirror", "password": "no-secret", "perms": ["Replication"]}]`), 0o600))
	roles, err := auth.Load(auth.Config{File: file})
	testutil.Must(t, err)
	return roles
}

// ask sends a request with headers given as name, value, name, value.
func (s *site) ask(method, path string, headers ...string) (status int, body string) {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.addr+path, nil)
	testutil.Must(s.t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host, request.Close = request.Header.Get("Host"), true
	reply, err := http.DefaultTransport.RoundTrip(request)
	testutil.Must(s.t, err)
	defer reply.Body.Close()
	data, err := io.ReadAll(reply.Body)
	testutil.Must(s.t, err)
	return reply.StatusCode, string(data)
}

func fetch[Reply any](s *site, method, path string) (reply Reply) {
	s.t.Helper()
	status, body := s.ask(method, path)
	if status != http.StatusOK {
		s.t.Fatalf("%s %s: %d %s", method, path, status, body)
	}
	testutil.Must(s.t, json.Unmarshal([]byte(body), &reply))
	return reply
}

// await runs a call of the service to its end.
func await(t testing.TB, call func(done func(error))) {
	t.Helper()
	result := make(chan error, 1)
	call(func(err error) { result <- err })
	testutil.Must(t, <-result)
}

func put(tableName, key, column, value string) table.Write {
	return table.Write{Table: tableName, Key: []byte(key), Column: []byte(column), Value: []byte(value)}
}

func commit(t testing.TB, node *service.Service, keyspace string, writes ...table.Write) {
	t.Helper()
	w := servicetest.Writer(node)
	await(t, func(done func(error)) { w.RegisterKeyspace(keyspace, done) })
	await(t, func(done func(error)) { w.Commit(&table.Commit{Keyspace: keyspace, Writes: writes}, done) })
}

// contend makes a session that holds /locks/deploy and one that waits for it,
// and the same of two transactions.
func contend(t testing.TB, node *service.Service) {
	for _, name := range []string{"holder", "waiter"} {
		servicetest.StartSession(t, node, name)
		w := servicetest.Writer(node)
		lock := tree.Op{Path: "/locks/deploy", Value: []byte(name), Session: name}
		w.LockFile(new(service.BlockingRequest), lock, func(*service.FileLock, error) {})
		w.Acquire(w.NewLocks("shop"), "stock", false, nil, func(error) {})
	}
	servicetest.Set(t, node, "/after-the-locks", "")
}
