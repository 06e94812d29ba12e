package packet

import (
	"fmt"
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

// codec sends the packets that c and v have encoded, and shows each reply as
// message.String does.
type codec struct{}

func (codec) Encode(packets string) ([]byte, error) { return []byte(packets), nil }

func (codec) Decode(in *wiretest.Input) (string, error) {
	m, err := readMessage(in, limits.Frame)
	if err != nil {
		return "", err
	}
	return m.String(), nil
}

func dial(t *testing.T, addr string) *wiretest.Peer { return wiretest.Connect(t, addr, codec{}) }

// c encodes a call that gets a reply.
func c(name keyword, args ...any) string {
	return string(encode(typeCall, append([]any{name}, args...)...))
}

// v encodes a void call, which gets none.
func v(name keyword, args ...any) string {
	return string(encode(typeVoid, append([]any{name}, args...)...))
}

const (
	ok       = "r ok"
	okNumber = `r ok ("\d+")`
)

func failure(code int) string { return fmt.Sprintf(`r error %d ".+"`, code) }

func TestCalls(t *testing.T) {
	p := dial(t, start(t, wire.Limits{}))
	cas := p.Send(c("set", "/d/a", "0", []byte("\x00\n\xff"))).ExpectRegexp(okNumber)
	p.Send(c("get", "/d/a")).ExpectRegexp("r ok " + cas + ` b"\\x00\\n\\xff"`)
	p.Send(c("snap")).ExpectRegexp("r ok " + cas + ` "1"`)
	p.Send(c("txn", keyword("del"), "/d/a", -1, keyword("set"), "/d/b", 0, "é", keyword("set"), "/d/c", 0, []byte{})).ExpectRegexp(okNumber)
	p.Send(c("walk", "/d/*")).ExpectRegexp(`v entry "5" "/d/b" "\d+" b"é"`, `v entry "5" "/d/c" "\d+" b""`, ok)
	p.Send(c("getdir", "/d", "1")).ExpectRegexp(`v entry "6" "a"`, ok)
	p.Send(c("stat", "/d")).ExpectRegexp(`r ok "-2" "2"`)
	p.Send(c("get", "/d/a")).ExpectRegexp(`r ok "0" b""`)
}

func TestRefusalsWriteNothingAndKeepTheConnection(t *testing.T) {
	p := dial(t, start(t, wire.Limits{}))
	rev := p.Send(c("set", "/a", 0, "x")).ExpectRegexp(okNumber)
	for _, refused := range []struct {
		call string
		code int
	}{
		{string(encode(typeCall)), 400},
		{string(encode(typeCall, "rev")), 400},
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
		p.Send(refused.call).ExpectRegexp(failure(refused.code))
		p.SendBytes(append([]byte{typeVoid}, refused.call[1:]...))
	}
	p.Send(c("rev")).ExpectRegexp("r ok " + rev)
}

func TestRepliesComeInOrderAndSeeEarlierWrites(t *testing.T) {
	p := dial(t, start(t, wire.Limits{}))
	const rounds = 200
	for i := range rounds {
		path := fmt.Sprint("/f", i)
		p.Send(v("set", path, 0, i), c("get", path), c("set", path, 0, "again"), c("nonsense"))
	}
	p.EndInput()
	for i := range rounds {
		p.ExpectRegexp(fmt.Sprintf(`r ok "\d+" b"%d"`, i), failure(605), failure(400))
	}
	p.ExpectClosed()
}

func TestAWaitingCallHoldsUpNeitherEventsNorCancel(t *testing.T) {
	const running = 4
	addr := start(t, wire.Limits{Running: running})
	other, p := dial(t, addr), dial(t, addr)
	other.Send(c("lock", "/l")).ExpectRegexp(okNumber)
	p.Send(c("watch", "/w")).ExpectRegexp(`r ok "1"`)
	p.Send(c("lock", "/l"), c("monitor", "/l"), c("watch", "bad"))
	p.ExpectRegexp(`v event "3" "0" "/l" "\d+" b""`)
	for range 10 * running {
		p.Send(c("get", "/none"))
	}
	cas := other.Send(c("set", "/w", 0, "x")).ExpectRegexp(okNumber)
	p.ExpectRegexp(`v event "1" ` + cas + ` "/w" ` + cas + ` b"x"`)

	p.Send(c("cancel", "3"), c("cancel", 2))
	p.ExpectRegexp(failure(499), `r ok "3"`, failure(606))
	for range 10 * running {
		p.ExpectRegexp(`r ok "0" b""`)
	}
	p.ExpectRegexp(ok, ok)
	other.Send(c("del", "/l", -1)).ExpectRegexp(ok)
	p.Send(c("get", "/l")).ExpectRegexp(`r ok "0" b""`)
}

func TestALockGrantedOutOfTurnIsKept(t *testing.T) {
	addr := start(t, wire.Limits{})
	other, p := dial(t, addr), dial(t, addr)
	other.Send(c("lock", "/taken")).ExpectRegexp(okNumber)
	other.Send(c("watch", "/free")).ExpectRegexp(okNumber)
	p.Send(v("checkin", "s", 0), c("elock", "/taken", "mine"), c("elock", "/free"), c("walk", "/ping"), v("cancel", 4))
	cas := other.ExpectRegexp(`v event "2" ("\d+") .*`)
	other.Send(c("del", "/taken", -1)).ExpectRegexp(ok)
	p.ExpectRegexp(okNumber, "r ok "+cas, failure(499))
	p.Send(c("get", "/taken")).ExpectRegexp(`r ok "\d+" b"mine"`)
}

func TestBrokenFramingClosesWithNothingWritten(t *testing.T) {
	addr := start(t, wire.Limits{Frame: 1 << 16})
	set := c("set", "/a", 0, []byte{})
	begun := set[:len(set)-2]
	for sent, code := range map[string]int{
		begun + "e\x00":                          400,
		begun + "B\x00\x01\x00\x00":              413,
		string(encode(typeReply, keyword("ok"))): 400,
	} {
		p := dial(t, addr)
		p.Send(c("noop"), sent, set)
		p.ExpectRegexp(ok, failure(code))
		p.ExpectClosed()
	}
	dial(t, addr).Send(c("get", "/a")).ExpectRegexp(`r ok "0" b""`)
}

func TestLoginAndLosingTheRole(t *testing.T) {
	t.Parallel()
	roles, rewrite := wiretest.Roles(t, `[{"role":"app","password":"sésame","perms":["Read_only"]}]`)
	addr := wiretest.Serve(t, wire.Config{}, New(servicetest.Start(t), roles))
	p := dial(t, addr)
	p.Send(c("get", "/a"), c("login", "app", "wrong"), c("login", "app", "sésame"), c("watch", "/a"), c("noop"))
	p.ExpectRegexp(failure(403), failure(403), ok, `r ok "4"`, failure(403))
	rewrite(`[{"role":"new","password":"other","perms":["Full_access"]}]`)
	writer := dial(t, addr)
	writer.Send(v("login", "*", "other"))
	writer.Send(c("set", "/a", 0, "secret")).ExpectRegexp(okNumber)
	p.ExpectRegexp(`v ended "4" 403 ".+"`)
}

func TestALoginKeepsItsPlaceAmongTheConnections(t *testing.T) {
	addr := start(t, wire.Limits{Connections: 1})
	p := dial(t, addr)
	p.Send(c("login", "guest", "guest")).ExpectRegexp(ok)
	dial(t, addr).ExpectClosed()
	p.Send(c("rev")).ExpectRegexp(okNumber)
}
