package cli

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"kvd/raftfsm/datadir"
	"kvd/raftfsm/peer"
)

// operate runs a command, and fails unless it ends with the code and says the text.
func operate(t *testing.T, code int, text string, args ...string) {
	t.Helper()
	var said bytes.Buffer
	got := run(t.Context(), args, strings.NewReader(""), &said, &said)
	if got != code || !strings.Contains(said.String(), text) {
		t.Errorf("%q: exit %d, want %d and %q: %s", args, got, code, text, &said)
	}
}

// fakeHTTPPort stands for a node in a state that a real one is hard to bring to.
func fakeHTTPPort(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func TestKeygenMakesAPrivateFileAndNeverOverwrites(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	operate(t, 0, "", "keygen", path)
	key, _ := os.ReadFile(path)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 || len(key) < peer.MinKeySize {
		t.Fatalf("%d bytes, %v, %v", len(key), info, err)
	}
	operate(t, exitFailure, "never overwrites", "keygen", path)
	operate(t, 0, "", "keygen", path+"2")
	again, _ := os.ReadFile(path)
	if other, _ := os.ReadFile(path + "2"); !bytes.Equal(again, key) || bytes.Equal(other, key) {
		t.Fatal("a key changed, or came twice")
	}
}

func TestBadDownloadLeavesTheEarlierBackup(t *testing.T) {
	var whole bytes.Buffer
	if err := datadir.WriteBackup(&whole, strings.NewReader("a store"), 7); err != nil {
		t.Fatal(err)
	}
	for reason, body := range map[string]string{
		"checksum":        strings.Replace(whole.String(), "store", "story", 1),
		"cut short":       whole.String()[:whole.Len()-1],
		"stopped sending": whole.String()[:20],
	} {
		node := fakeHTTPPort(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodGet {
				fmt.Fprint(w, "{}")
				return
			}
			fmt.Fprint(w, body)
			if reason == "stopped sending" {
				w.(http.Flusher).Flush()
				<-r.Context().Done()
			}
		})
		file := filepath.Join(t.TempDir(), "backup")
		if err := os.WriteFile(file, []byte("earlier"), 0o600); err != nil {
			t.Fatal(err)
		}
		operate(t, exitFailure, reason, "backup", "--http", node, "--timeout", "2s", file)
		left, _ := os.ReadDir(filepath.Dir(file))
		if now, _ := os.ReadFile(file); string(now) != "earlier" || len(left) != 1 {
			t.Errorf("%s: the file holds %q, among %v", reason, now, left)
		}
	}
}

func TestDataInTheEnvironmentDoesNotMakeABackupOffline(t *testing.T) {
	t.Setenv("KVD_DATA", t.TempDir())
	node := fakeHTTPPort(t, http.NotFound)
	t.Setenv("KVD_HTTP", node)
	file := filepath.Join(t.TempDir(), "backup")
	operate(t, exitFailure, "is it a node's HTTP port", "backup", file)
	operate(t, exitFailure, "not a kvd data directory", "backup", "--data", t.TempDir(), file)
	operate(t, exitUsage, "only one of them", "backup", "--data", t.TempDir(), "--http", node, file)
}

func TestStatusFailsWhenTheClusterIsUnwell(t *testing.T) {
	for _, c := range []struct {
		cluster, hashes, text string
		code                  int
	}{
		{`{"leader":"n1","members":[{"id":"n1","state":{}},{"id":"n2","state":{}}]}`,
			`{"equal":true,"revision":7,"members":[{"id":"n1","hash":"a"},{"id":"n2","hash":"a"}]}`, "2 hashes are equal at revision 7", 0},
		{`{"leader":"n1"}`, `{"equal":false,"revision":7}`, "differs at revision 7", exitFailure},
		{`{"leader":"n1","live_bytes":1000000000}`, `{"equal":false}`, "Add --hashes", 0},
		{`{"id":"n1"}`, `{"equal":true}`, "n1 knows of no leader", exitUnavailable},
		{`{"leader":"n1","members":[{"id":"n2","error":"\u001b[2J"}]}`, `{"equal":true}`, `n2 does not answer: \x1b`, exitFailure},
	} {
		operate(t, c.code, c.text, "status", "--http", fakeHTTPPort(t, func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, map[string]string{"/v1/cluster": c.cluster, "/v1/hashes": c.hashes}[r.URL.Path])
		}))
	}
}

func TestOperatorCommandsExplainAFailedConnection(t *testing.T) {
	secured := httptest.NewTLSServer(nil)
	defer secured.Close()
	operate(t, exitFailure, "add --tls", "health", "--http", secured.Listener.Addr().String())
	operate(t, exitFailure, "check --tls-ca", "health", "--http", secured.URL)
	operate(t, exitFailure, "does not speak TLS", "health", "--tls", "--http", fakeHTTPPort(t, http.NotFound))

	dying := fakeHTTPPort(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	operate(t, exitUnknown, "outcome unknown", "member", "remove", "n1", "--http", dying)
	operate(t, exitUnavailable, "no reply", "member", "list", "--http", dying)
	operate(t, exitUsage, "--http", "status", "--http", "host:port")
}
