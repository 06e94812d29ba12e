package integration

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"kvd/integration/internal/harness"
	"kvd/integration/internal/talk"
	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
)

// framingSlack is more than any protocol counts towards a frame besides its body.
const framingSlack = 64

func startSingleNode(t testing.TB, failpoints ...string) *harness.Node {
	return harness.Start(t, harness.Options{Nodes: 1, Failpoints: failpoints}).Nodes[0]
}

// checkServes writes and reads a small file over a new connection to each port.
func checkServes(t testing.TB, n *harness.Node) {
	t.Helper()
	for _, p := range talk.Files() {
		c := p.Dial(t, n, talk.Login{})
		set, err := c.Do(talk.Request{Verb: "SET", Path: "/normal", Cas: doozertest.Clobber, Value: p.Name})
		if err != nil {
			t.Fatalf("SET over %s: %v", p.Name, err)
		}
		if got, err := c.Do(talk.Request{Verb: "GET", Path: "/normal"}); err != nil || got != (talk.Reply{Number: set.Number, Value: p.Name}) {
			t.Fatalf("GET over %s: %v, %v", p.Name, got, err)
		}
		c.Close()
	}
	n.WaitReady()
}

// overload opens each connections that announce the largest frame, send so many
// bytes of it and stall, and as many that ask for the largest value and never read.
func overload(t testing.TB, n *harness.Node, each, sent int) {
	big := talk.Request{Verb: "SET", Path: "/big", Value: strings.Repeat("x", limits.Value)}
	if _, err := talk.Text.Dial(t, n, talk.Login{}).Do(big); err != nil {
		t.Fatal(err)
	}
	body := bytes.Repeat([]byte{'x'}, sent)
	for i := range each {
		p := talk.All()[i%len(talk.All())]
		c := p.Dial(t, n, talk.Login{})
		go func() { // until the node stops reading and the test closes c
			_, _ = c.Write(p.Announce(limits.Frame - framingSlack))
			_, _ = c.Write(body)
		}()
		p = talk.Files()[i%len(talk.Files())]
		get := p.Encode(talk.Request{Verb: "MONITOR", Path: "/big"})
		if p == talk.Doozer08 || i%5 != 0 {
			get = p.Encode(talk.Request{Verb: "GET", Path: "/big"})
		}
		if _, err := p.Dial(t, n, talk.Login{}).Write(bytes.Repeat(get, 8)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestStalledSendersAndReadersDoNotStopANormalClient(t *testing.T) {
	t.Parallel()
	n := startSingleNode(t)
	overload(t, n, harness.Sized(100, 1000), 1024)
	checkServes(t, n)
	n.WaitLog("closing a stalled connection")
	checkServes(t, n)
}

func TestBrokenAndOversizedFramesOnEveryPort(t *testing.T) {
	t.Parallel()
	n := startSingleNode(t)
	before := awaitTick(t, n)
	// checkRefused wants an error or a closed connection. The end of what is sent may not be read.
	checkRefused := func(what string, p *talk.Protocol, sent []byte) error {
		c := p.Dial(t, n, talk.Login{})
		_, _ = c.Write(sent)
		reply, err := c.Next()
		if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%s over %s: %v, %v", what, p.Name, reply, err)
		}
		return err
	}
	for _, p := range talk.All() {
		oversized := p.Announce(limits.Frame + 1)
		if p == talk.SHP {
			oversized = append(oversized, make([]byte, limits.Frame+1<<14)...)
		} else {
			_ = checkRefused("garbage", p, []byte(p.Garbage))
			_ = checkRefused("a frame of 4 GiB", p, p.Announce(1<<32-1))
		}
		// The binary framing has no status that says why.
		if err := checkRefused("an oversized frame", p, oversized); p != talk.Binary && !errors.Is(err, kverr.ErrTooLarge) {
			t.Errorf("an oversized frame over %s: %v", p.Name, err)
		}
	}
	for _, p := range talk.Files() {
		set := p.Encode(talk.Request{Verb: "SET", Path: "/cut", Value: "value"})
		checkHangsUp(t, p.Dial(t, n, talk.Login{}).Conn, set[:len(set)-1])
	}
	for _, addr := range []string{n.DoozerAddr, n.Doozer08Addr, n.ObigAddr, n.SHPAddr, n.PacketAddr, n.HTTPAddr, n.PeerAddr} {
		for _, noise := range []string{"\xff", "\x00", "\n", "\x16\x03\x01", "GET / HTTP/1.1\r\n"} {
			checkHangsUp(t, dialPlain(t, addr), bytes.Repeat([]byte(noise), 2000))
		}
	}
	if after, err := n.Status(); err != nil || after.Revision != before {
		t.Errorf("the revision went from %d to %d, %v", before, after.Revision, err)
	}
	checkServes(t, n)
	if strings.Contains(n.Log(), "panic") {
		t.Error("a connection panicked")
	}
}

func dialPlain(t testing.TB, addr string) net.Conn {
	t.Helper()
	c, err := net.Dial("tcp", addr)
	testutil.Must(t, err)
	t.Cleanup(func() { c.Close() })
	_ = c.SetDeadline(time.Now().Add(testutil.Patience))
	return c
}

// checkHangsUp sends a client's last bytes and waits for the node to close too.
func checkHangsUp(t *testing.T, c net.Conn, last []byte) {
	t.Helper()
	_, _ = c.Write(last)
	_ = c.(*net.TCPConn).CloseWrite()
	if _, err := io.Copy(io.Discard, c); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("%s stays open after %.20q", c.RemoteAddr(), last)
	}
}

func TestValueAndPathLimitsOnEveryPort(t *testing.T) {
	t.Parallel()
	n := startSingleNode(t)
	for _, p := range talk.Files() {
		c := p.Dial(t, n, talk.Login{})
		for over, want := range []error{nil, kverr.ErrTooLarge} {
			requests := []talk.Request{{Path: "/a", Value: strings.Repeat("v", limits.Value+over)}}
			if p != talk.SHPBinary { // whose client here has only short attributes
				requests = append(requests, talk.Request{Path: "/" + strings.Repeat("p", limits.Path-1+over), Value: "v"})
			}
			for _, r := range requests {
				r.Verb = "SET"
				r.Cas = doozertest.Clobber
				if _, err := c.Do(r); !errors.Is(err, want) {
					t.Errorf("%s, a path of %d bytes and a value of %d: %v", p.Name, len(r.Path), len(r.Value), err)
				}
			}
		}
	}
}

func TestAPersonCanTypeAtTheTextPorts(t *testing.T) {
	t.Parallel()
	n := startSingleNode(t)
	for i, lineEnd := range []string{"\n", "\r\n"} { // as from nc, and from telnet
		path := fmt.Sprint("/", i)
		for addr, dialogue := range map[string][][2]string{
			n.ObigAddr: {
				{"me", ""}, {"anything", "+OK"}, {"TXT|0.0.1", "0.0.1"},
				{"|@1|*4|$3|set|$2|" + path + "|$2|-1|$5|typed", ":"}, {"@2|*1|$4|oops", "-400"},
				{"@3|*2|$3|get|$2|" + path, "typed"},
			},
			n.SHPAddr: {
				{"!INIT|", "+200"}, {"!SET|p/shp|r-1|vtyped|", "+200"}, {"GET /shp|", "-400"}, {"!GET|p/shp|", "vtyped\n"},
			},
		} {
			c := dialPlain(t, addr)
			screen := bufio.NewReader(c)
			for _, turn := range dialogue {
				for line := range strings.SplitSeq(turn[0], "|") {
					fmt.Fprint(c, line, lineEnd)
				}
				for seen := false; !seen; {
					line, err := screen.ReadString('\n')
					if err != nil {
						t.Fatalf("typed %q, and no %q came: %v", turn[0], turn[1], err)
					}
					seen = strings.HasPrefix(line, turn[1])
				}
			}
		}
	}
}
