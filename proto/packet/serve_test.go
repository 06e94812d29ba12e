package packet

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"testing"

	"kvd/internal/limits"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

func start(t *testing.T, bounds wire.Limits) string {
	t.Parallel()
	return wiretest.Serve(t, wire.Config{Limits: bounds}, New(servicetest.Start(t), auth.Open()))
}

type peer struct {
	*testing.T
	conn *net.TCPConn
	in   *wiretest.Input
}

func dial(t *testing.T, addr string) *peer {
	conn := wiretest.Dial(t, addr)
	return &peer{t, conn, wiretest.NewInput(conn)}
}

func c(name keyword, args ...any) []byte { return encode(typeCall, append([]any{name}, args...)...) }
func v(name keyword, args ...any) []byte { return encode(typeVoid, append([]any{name}, args...)...) }

func (p *peer) send(calls ...[]byte) {
	p.Helper()
	if _, err := p.conn.Write(bytes.Join(calls, nil)); err != nil {
		p.Fatal(err)
	}
}

func (p *peer) next() message {
	p.Helper()
	m, err := readMessage(p.in, limits.Frame)
	if err != nil {
		p.Fatal(err)
	}
	return m
}

// expect reads a message for each regular expression, and returns the last group
// that the last one captured.
func (p *peer) expect(patterns ...string) (captured string) {
	p.Helper()
	for _, pattern := range patterns {
		got := p.next().String()
		groups := regexp.MustCompile("^" + pattern + "$").FindStringSubmatch(got)
		if groups == nil {
			p.Fatalf("got %.200s, want %s", got, pattern)
		}
		captured = groups[len(groups)-1]
	}
	return captured
}

func (p *peer) ask(call []byte, patterns ...string) string {
	p.Helper()
	p.send(call)
	return p.expect(patterns...)
}

const (
	ok       = "r ok"
	okNumber = `r ok ("\d+")`
)

func failure(code int) string { return fmt.Sprintf(`r error %d ".+"`, code) }

func TestCalls(t *testing.T) {
	p := dial(t, start(t, wire.Limits{}))
	cas := p.ask(c("set", "/d/a", "0", []byte("\x00\n\xff")), okNumber)
	p.ask(c("get", "/d/a"), "r ok "+cas+` b"\\x00\\n\\xff"`)
	p.ask(c("snap"), "r ok "+cas+` "1"`)
	p.ask(c("txn", keyword("del"), "/d/a", -1, keyword("set"), "/d/b", 0, "é", keyword("set"), "/d/c", 0, []byte{}), okNumber)
	p.ask(c("walk", "/d/*"), `v entry "5" "/d/b" "\d+" b"é"`, `v entry "5" "/d/c" "\d+" b""`, ok)
	p.ask(c("getdir", "/d", "1"), `v entry "6" "a"`, ok)
	p.ask(c("stat", "/d"), `r ok "-2" "2"`)
	p.ask(c("get", "/d/a"), `r ok "0" b""`)
}

func TestRefusalsWriteNothingAndKeepTheConnection(t *testing.T) {
	p := dial(t, start(t, wire.Limits{}))
	rev := p.ask(c("set", "/a", 0, "x"), okNumber)
	for _, refused := range []struct {
		call []byte
		code int
	}{
		{encode(typeCall), 400},
		{encode(typeCall, "rev"), 400},
		{c("goto", 10, 10), 400},
		{c("SET", "/b", 0, "x"), 400},
		{c("set", "/b", 0), 400},
		{c("set", "/b", 0, packet{typeString, []byte{0, 0, 0xd8, 0}}), 400},
		{c("login", "role"), 400},
		{c("set", "/b", 0, make([]byte, limits.Value+1)), 413},
		{c("set", "/a", 0, "x"), 605},
		{c("watch", []byte("\xff")), 606},
		{c("elock", "/l"), 412},
	} {
		p.ask(refused.call, failure(refused.code))
		p.send(append([]byte{typeVoid}, refused.call[1:]...))
	}
	p.ask(c("rev"), "r ok "+rev)
}

func TestRepliesComeInOrderAndSeeEarlierWrites(t *testing.T) {
	p := dial(t, start(t, wire.Limits{}))
	const rounds = 200
	for i := range rounds {
		path := fmt.Sprint("/f", i)
		p.send(v("set", path, 0, i), c("get", path), c("set", path, 0, "again"), c("nonsense"))
	}
	if err := p.conn.CloseWrite(); err != nil {
		t.Fatal(err)
	}
	for i := range rounds {
		p.expect(fmt.Sprintf(`r ok "\d+" b"%d"`, i), failure(605), failure(400))
	}
	p.expectClosed()
}

func TestAWaitingCallHoldsUpNeitherEventsNorCancel(t *testing.T) {
	const running = 4
	addr := start(t, wire.Limits{Running: running})
	other, p := dial(t, addr), dial(t, addr)
	other.ask(c("lock", "/l"), okNumber)
	p.ask(c("watch", "/w"), `r ok "1"`)
	p.send(c("lock", "/l"), c("monitor", "/l"), c("watch", "bad"))
	p.expect(`v event "3" "0" "/l" "\d+" b""`)
	for range 10 * running {
		p.send(c("get", "/none"))
	}
	cas := other.ask(c("set", "/w", 0, "x"), okNumber)
	p.expect(`v event "1" ` + cas + ` "/w" ` + cas + ` b"x"`)

	p.send(c("cancel", "3"), c("cancel", 2))
	p.expect(failure(499), `r ok "3"`, failure(606))
	for range 10 * running {
		p.expect(`r ok "0" b""`)
	}
	p.expect(ok, ok)
	other.ask(c("del", "/l", -1), ok)
	p.ask(c("get", "/l"), `r ok "0" b""`)
}

func TestALockGrantedOutOfTurnIsKept(t *testing.T) {
	addr := start(t, wire.Limits{})
	other, p := dial(t, addr), dial(t, addr)
	other.ask(c("lock", "/taken"), okNumber)
	other.ask(c("watch", "/free"), okNumber)
	p.send(v("checkin", "s", 0), c("elock", "/taken", "mine"), c("elock", "/free"), c("walk", "/ping"), v("cancel", 4))
	cas := other.expect(`v event "2" ("\d+") .*`)
	other.ask(c("del", "/taken", -1), ok)
	p.expect(okNumber, "r ok "+cas, failure(499))
	p.ask(c("get", "/taken"), `r ok "\d+" b"mine"`)
}

func (p *peer) expectClosed() {
	p.Helper()
	if b, err := p.in.Next(1); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		p.Fatalf("the connection is open: read %q, %v", b, err)
	}
}

func TestBrokenFramingClosesWithNothingWritten(t *testing.T) {
	addr := start(t, wire.Limits{Frame: 1 << 16})
	set := c("set", "/a", 0, []byte{})
	begun := string(set[:len(set)-2])
	for sent, code := range map[string]int{
		begun + "e\x00":                          400,
		begun + "B\x00\x01\x00\x00":              413,
		string(encode(typeReply, keyword("ok"))): 400,
	} {
		p := dial(t, addr)
		p.send(c("noop"), []byte(sent), set)
		p.expect(ok, failure(code))
		p.expectClosed()
	}
	dial(t, addr).ask(c("get", "/a"), `r ok "0" b""`)
}

func TestLoginAndLosingTheRole(t *testing.T) {
	t.Parallel()
	roles, rewrite := wiretest.Roles(t, `[{"role":"app","password":"sésame","perms":["Read_only"]}]`)
	addr := wiretest.Serve(t, wire.Config{}, New(servicetest.Start(t), roles))
	p := dial(t, addr)
	p.send(c("get", "/a"), c("login", "app", "wrong"), c("login", "app", "sésame"), c("watch", "/a"), c("noop"))
	p.expect(failure(403), failure(403), ok, `r ok "4"`, failure(403))
	rewrite(`[{"role":"new","password":"other","perms":["Full_access"]}]`)
	writer := dial(t, addr)
	writer.send(v("login", "*", "other"))
	writer.ask(c("set", "/a", 0, "secret"), okNumber)
	p.expect(`v ended "4" 403 ".+"`)
}
