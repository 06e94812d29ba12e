package obig

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func serve(t testing.TB, node *service.Service, bounds wire.Limits, roles *auth.Roles) string {
	return wiretest.Serve(t, wire.Config{Limits: bounds}, New(node, roles))
}

func startNode(t testing.TB) string { return startCluster(t, 1)[0] }

func startCluster(t testing.TB, size int) (addrs []string) {
	// The largest commits can outlast the usual wait on a busy machine, under the race detector.
	patient := func(cfg *service.Config) { cfg.Node.QuorumWait = time.Minute }
	for _, node := range servicetest.NewCluster(t, size, patient).Nodes {
		addrs = append(addrs, serve(t, node, wire.Limits{}, auth.Open()))
	}
	return addrs
}

// rolesFile has admin, viewer and mirror, each with the password "secret".
func rolesFile(adminPerms string) string {
	return fmt.Sprintf(`[
		{"role": "admin", "password": "secret", "perms": [%q]},
		{"role": "viewer", "password": "secret", "perms": ["Read_only"]},
		{"role": "mirror", "password": "secret", "perms": ["Replication"]}]`, adminPerms)
}

func TestHandshake(t *testing.T) {
	t.Parallel()
	roles, _ := wiretest.Roles(t, rolesFile("Full_access"))
	addr := serve(t, servicetest.Start(t), wire.Limits{}, roles)
	for choice, want := range map[string]string{
		"TXT\n0.0.1\n": "0.0.1", "BIN\r\n0.0.37\r\n": "0.0.37",
		"TXT\n0.1.0\n": "-ERR", "BIN\n1.0.0\n": "-ERR", "TXT\nlatest\n": "-ERR", "txt\n": "-ERR",
	} {
		c := dial(t, addr)
		got := []string{c.login("admin", "secret"), c.Reply(), c.Reply()}
		c.SendRaw(choice)
		if got := strings.Join(append(got, c.Reply()), " "); got != "+OK 0.0.1 0.0.1 "+want {
			t.Errorf("%q: got %s", choice, got)
		} else if want == "-ERR" {
			c.ExpectClosed()
		}
	}
	for _, role := range []string{"admin", "stranger"} {
		c := dial(t, addr)
		if got := c.login(role, "guess"); got != "-ERR" {
			t.Errorf("%s with a wrong password: got %s", role, got)
		}
		c.ExpectClosed()
	}
}

func TestForeignClientsGetAHint(t *testing.T) {
	t.Parallel()
	addr := startNode(t)
	redis := dial(t, addr)
	redis.SendRaw("*1\r\n$4\r\nPING\r\n")
	if got := redis.Reply(); got != "-ERR "+hint {
		t.Errorf("Redis: got %q", got)
	}
	redis.ExpectClosed()

	response, err := http.Get("http://" + addr + "/")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); err != nil || string(body) != hint+"\n" {
		t.Errorf("HTTP: got %q, %v", body, err)
	}
}

func TestTextFraming(t *testing.T) {
	t.Parallel()
	addr := startNode(t)
	c := dialText(t, addr)
	c.SendRaw("\n@typed by hand\n*1\n$6\nkslist\n\r\n@empty\n*0\n@reply\n+OK\n@\n*1\n$-1\n")
	for id, want := range map[string]string{"typed by hand": "[]", "empty": "-400", "reply": "-400", "": "-400"} {
		if got := c.receive(id).String(); got != want {
			t.Errorf("%q: got %s", id, got)
		}
	}
	c.SendRaw("@broken\n*1\n$2\nKSLIST\n")
	if got := c.receive("broken").String(); got != "-400" {
		t.Errorf("broken framing: got %s", got)
	}
	c.ExpectClosed()

	c = dialText(t, addr)
	c.SendRaw("KSLIST\n")
	c.ExpectClosed()
}

func TestClientThatHasFinishedSendingIsAnswered(t *testing.T) {
	t.Parallel()
	c := dialText(t, startNode(t))
	tx := c.handle("BEGIN " + c.handle("KSREGISTER ks"))
	c.send("put", words("SPUT "+tx+" t 1 k 1 c v 1")...)
	c.send("commit", words("COMMIT "+tx)...)
	c.EndInput()
	if got := c.receive("commit").String(); got != "+OK" {
		t.Fatalf("got %s", got)
	}
}
