package shp

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"kvd/internal/limits"
	"kvd/internal/testutil"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

func start(t *testing.T, cfg wire.Config) string {
	t.Parallel()
	return wiretest.Serve(t, cfg, New(servicetest.Start(t), auth.Open(), "1.2.3"))
}

// codec reads and writes messages as message.String shows them.
type codec struct {
	decoder decoder // reads the peer's input, and keeps unfinished packets
	binary  bool
}

func (c *codec) Encode(request string) ([]byte, error) {
	var m message
	for part := range strings.SplitSeq(request, "|") {
		switch part[0] {
		case '@':
			if _, err := fmt.Sscan(part[1:], &m.id); err != nil {
				return nil, err
			}
		case '=':
			m.hasData = true
			m.data = []byte(part[1:])
		default:
			m.object = append(m.object, objectOf(part)...)
		}
	}
	return m.encode(c.binary), nil
}

func (c *codec) Decode(*wiretest.Input) (string, error) {
	m, err := c.decoder.readAs(c.binary)
	if err != nil {
		return "", err
	}
	return m.String(), nil
}

// peer is a wiretest.Peer whose patterns need not escape SHP's punctuation.
type peer struct {
	*wiretest.Peer
	*codec
}

// connect returns a peer that has read the greeting.
func connect(t *testing.T, addr string) peer {
	t.Helper()
	c := new(codec)
	p := peer{wiretest.Connect(t, addr, c), c}
	c.decoder = decoder{in: p.In, limit: limits.Frame}
	if line, err := p.In.ReadLine(100); string(line) != "SHP-1.0" {
		t.Fatalf("the greeting begins with %q, %v", line, err)
	}
	p.expect(`V1\.2\.3|CREPORT|CBINARY|mkvd`)
	return p
}

// dial returns a peer whose INIT has succeeded.
func dial(t *testing.T, addr string, capabilities ...string) peer {
	t.Helper()
	p := connect(t, addr)
	p.ask(strings.Join(append([]string{"!INIT"}, capabilities...), "|C"), "+200 OK")
	p.binary = slices.Contains(capabilities, "BINARY")
	return p
}

// expect is ExpectRegexp for patterns in which | and an attribute's leading + are
// literal, and a dot also matches a line break.
func (p peer) expect(patterns ...string) (captured string) {
	p.T.Helper()
	escape := strings.NewReplacer("|+", `\|\+`, "|", `\|`)
	for _, pattern := range patterns {
		expr := strings.TrimPrefix(escape.Replace("|"+pattern), `\|`)
		captured = p.ExpectRegexp("(?s)" + expr)
	}
	return captured
}

func (p peer) ask(request string, patterns ...string) string {
	p.T.Helper()
	p.Send(request)
	return p.expect(patterns...)
}

func TestInitComesFirstAndOnce(t *testing.T) {
	p := connect(t, start(t, wire.Config{}))
	p.ask("!SET|p/a|r0|vx|#1", "-002 .*|#1")
	p.ask("!INIT|CBINARY|CZIP", `-003 .*"ZIP"`)
	p.ask("!INIT|#", "+200 OK|#")
	p.ask("!INIT", "-002 .*")
	p.ask("!GET|p/a", "+200 OK|r0")
	p.ask("!WATCH|p/a", "-003 .*REPORT.*")
}

func TestInitIsBoundedInTimeAndSize(t *testing.T) {
	addr := start(t, wire.Config{Limits: wire.Limits{FrameTime: 500 * time.Millisecond}})
	p := connect(t, addr)
	p.ask("!INIT|z"+strings.Repeat("x", limits.Handshake), "-413 .*")
	p.ExpectClosed()
	connect(t, addr).ExpectClosed()
}

func TestCommands(t *testing.T) {
	p := dial(t, start(t, wire.Config{}))
	cas := p.ask("!SET|#any text|p/d/a|r0|vone two", `+200 OK|#any text|r(\d+)`)
	p.ask("!GET|p/d/a|p/ignored|zunknown", "+200 OK|r"+cas+"|vone two")
	p.ask("!STAT|p/d/a", "+200 OK|r"+cas+"|l7")
	p.ask("!STAT|p/d", "+200 OK|r-2|l1")
	p.ask("!REV", "+200 OK|n"+cas)
	p.ask("!SNAP", "+200 OK|n"+cas+"|s1")
	last := p.ask("!TXN|(o|cDEL|p/d/a|r"+cas+"|)|(o|cSET|p/d/b|r0|v|)|(o|cSET|p/d/c/e|r0|x00|)", `+200 OK|n(\d+)`)
	p.ask("!WALK|#w|p/d/**", `+100 .*|#w|p/d/b|r\d+|v`, "+100 .*|#w|p/d/c/e|r"+last+"|x00", "+200 OK|#w")
	p.ask("!GETDIR|p/d", "+100 .*|pb", "+100 .*|pc", "+200 OK")
	p.ask("!WALK|p/d/**|s1", "+100 .*|p/d/a|r"+cas+"|vone two", "+200 OK")
	p.ask("!DELSNAP|s1", "+200 OK")
	p.ask("!DEL|p/d/b|r-1", "+200 OK")
	p.ask("!NOOP", "+200 OK")
	p.ask("!GET|p/d/b", "+200 OK|r0")
}

func TestRefusalsWriteNothingAndKeepTheConnection(t *testing.T) {
	p := dial(t, start(t, wire.Config{}))
	rev := p.ask("!SET|p/d/a|r0|vx", `+200 OK|r(\d+)`)
	for request, want := range map[string]string{
		"p/a":                     "-400 .*",
		"!set|p/a|r0|vx":          `-400 .*"set"`,
		"!SET|p/a|vx":             "-400 .*lacks its cas",
		"!SET|p/a|r0":             "-400 .*lacks its value",
		"!SET|p/a|r0|x1":          "-400 .*hex.*",
		"!SET|p/a|r0|x00|vx":      "-400 .*twice",
		"!SET|p/a|r0|vx|(o":       "-001 .*not closed",
		"!SET|p/a|r0|vx\x00|#7":   "-001 .*NUL|#7",
		"!SET|p/ping|r-1|vx":      "-403 .*",
		"!ESET|p/a|r0|vx":         "-412 .*",
		"!GET|p/a|s9":             "-604 .*",
		"!SET|p/d/a|r0|vx":        "-605 .*",
		"!SET|p/a b|r0|vx":        "-606 .*",
		"!WALK|p/\r":              "-606 [^\r]*",
		"!GETDIR|p/d/a":           "-620 .*",
		"!GET|p/d":                "-621 .*",
		"!TXN|(o|cSET|p/a|r0|)":   "-400 .*lacks its value",
		"!TXN|(o|cGET|p/a|)":      `-400 .*"GET"`,
		"!TXN|(z|cCHECK|p/a|r1|)": "-400 .*not z",
		"!TXN|(o|cSET|p/a|r0|vx|)|(o|cCHECK|p/d/a|r0|)":        "-605 .*",
		"!NOOP|#" + strings.Repeat("i", limits.RequestID+1):    "-413 .*|#i+",
		"!SET|p/a|r0|x" + strings.Repeat("00", limits.Value+1): "-413 .*",
	} {
		p.ask(request, want)
	}
	p.SendBytes([]byte("\n\n"))
	p.ask("!REV|#"+strings.Repeat("i", limits.RequestID), "+200 OK|#i+|n"+rev)
}

func TestWatchesDeliverThroughReports(t *testing.T) {
	addr := start(t, wire.Config{})
	writer, p := dial(t, addr), dial(t, addr, "REPORT")
	first := writer.ask("!SET|p/w/a|r0|vold", `+200 OK|r(\d+)`)
	p.ask("!MONITOR|#m|p/w/*", "+200 OK|#m", "!EVENT|wm|n0|p/w/a|r"+first+"|vold")
	p.ask("!WATCH|#m|p/w/*", "-601 .*|#m")
	p.ask("!WATCH|#bad|pw", "-606 .*|#bad")
	second := writer.ask("!SET|p/w/a|r-1|x0a", `+200 OK|r(\d+)`)
	p.expect("!EVENT|wm|n" + second + "|p/w/a|r" + second + "|x0a")
	p.ask("!CANCEL|tm", "+200 OK")
	writer.ask("!DEL|p/w/a|r-1", "+200 OK")
	p.ask("!WATCH|p/w/*|n"+second, "+200 OK", "!EVENT|n"+second+"|p/w/a|r"+second+"|x0a", `!EVENT|n\d+|p/w/a|r0`)
}

func TestRepliesOvertakeAWaitingLock(t *testing.T) {
	p := dial(t, start(t, wire.Config{}))
	p.ask("!LOCK|p/l|vfirst", `+200 OK|r\d+`)
	p.Send("!CHECKIN|#1|ps|r0", "!ELOCK|#2|p/l|vsecond", "!GET|#3|p/l")
	p.expect(`+200 OK|#3|r\d+|vfirst`)
	p.ask("!CANCEL|t1", "+200 OK")
	dial(t, p.RemoteAddr().String()).ask("!DEL|p/l|r-1", "+200 OK")
	p.ask("!GET|p/l", "+200 OK|r"+p.expect(`+200 OK|#2|r(\d+)`)+"|vsecond")
}

func TestBinaryMode(t *testing.T) {
	addr := start(t, wire.Config{})
	p := connect(t, addr)
	p.SendBytes(append([]byte("!INIT\nCBINARY\nCREPORT\n\n"), (&message{id: 9, object: objectOf("!WATCH", "p/b")}).encode(true)...))
	p.expect("+200 OK")
	p.binary = true
	p.expect("@9|+200 OK")

	other := dial(t, addr, "BINARY")
	cas := other.ask("@1|!SET|p/b|r0|=\x00\n", `@1|+200 OK|r(\d+)`)
	p.expect("!EVENT|w9|n" + cas + "|p/b|r" + cas + "|=\x00\n")
	p.ask("@2|!CANCEL|t9", "@2|+200 OK")
	dial(t, addr).ask("!GET|p/b", "+200 OK|r"+cas+"|x000a")
	p.ask("@3|!SET|p/b|r-1|=", `@3|+200 OK|r\d+`)
	p.ask("@4|!GET|p/b", `@4|+200 OK|r\d+|=`)
	p.ask("@5|!GET|p/none", "@5|+200 OK|r0")
	p.ask("@6|!SET|p/b|r-1|vx|=y", "@6|-400 .*twice")
	p.ask("!SET|p/b|r-1|=y", "!END|w0|e001 .*")
}

func TestContinuedPacketsInBothDirections(t *testing.T) {
	p := dial(t, start(t, wire.Config{}), "BINARY")
	value := bytes.Repeat([]byte{0, '\n', 0xff, 'a'}, limits.Value/4)
	set := (&message{id: 1, object: objectOf("!SET", "p/big", "r0"), hasData: true, data: value}).encode(true)
	cut := bytes.LastIndex(set, unhex(t, "cafef00d"))
	p.SendBytes(set[:cut])
	p.ask("@2|!GET|p/big", "@2|+200 OK|r0")
	p.SendBytes(set[cut:])
	p.expect(`@1|+200 OK|r\d+`)
	p.Send("@3|!GET|p/big")
	m, err := p.decoder.readBinary()
	testutil.Must(t, err)
	if !bytes.Equal(m.data, value) || m.size < len(value)+len(value)/maxData*headerSize {
		t.Errorf("got %d bytes of data in %d bytes of packets", len(m.data), m.size)
	}
}

func TestBrokenFramingClosesWithNothingWritten(t *testing.T) {
	addr := start(t, wire.Config{Limits: wire.Limits{Frame: 1 << 16}})
	const begun = "cafef00d 00000005 00000007 0453455421 032f6170 023072 00 00000001 78"
	for sent, want := range map[string]string{
		begun + "deadbeef 00000005 00000000":          "!END|w0|e001 .*",
		begun + "cafef00d 00000005 00000010":          "@5|-001 .*flags.*",
		begun + "cafef00d 00000005 00000002 00010000": "@5|-413 .*65536",
	} {
		p := dial(t, addr, "BINARY")
		p.SendBytes(unhex(t, sent))
		p.expect(want)
		p.ExpectClosed()
	}
	p := dial(t, addr)
	p.ask("!SET|#1|p/a|r0|v"+strings.Repeat("x", 1<<16), "-413 .*|#1")
	p.ExpectClosed()

	p = dial(t, addr)
	p.SendBytes([]byte("!SET\np/a\nr0\nvx\n"))
	p.EndInput()
	if rest, err := io.ReadAll(p.In); len(rest) > 0 || err != nil {
		t.Errorf("half a request got %q, %v", rest, err)
	}
	dial(t, addr).ask("!GET|p/a", "+200 OK|r0")
}

func TestLoginAndLosingTheRole(t *testing.T) {
	t.Parallel()
	roles, rewrite := wiretest.Roles(t, `[{"role":"app","password":"sesame","perms":["Full_access"]}]`)
	addr := wiretest.Serve(t, wire.Config{}, New(servicetest.Start(t), roles, "1.2.3"))
	dial(t, addr).ask("!GET|p/a", "-403 .*")
	connect(t, addr).ask("!INIT|ksesame", "+200 OK")

	p := connect(t, addr)
	p.ask("!INIT|uapp|kwrong", "-403 .*")
	p.ExpectClosed()

	p = connect(t, addr)
	p.ask("!INIT|CREPORT|uapp|ksesame", "+200 OK")
	p.ask("!WATCH|#w|p/a", "+200 OK|#w")
	rewrite(`[{"role":"new","password":"other","perms":["Full_access"]}]`)
	writer := connect(t, addr)
	writer.ask("!INIT|unew|kother", "+200 OK")
	writer.ask("!SET|p/a|r0|vsecret", `+200 OK|r\d+`)
	p.expect("!END|ww|e403 .*")
}

func TestAClientKeepsItsPlaceAmongTheConnectionsFromINIT(t *testing.T) {
	addr := start(t, wire.Config{Limits: wire.Limits{Connections: 1}})
	greeted := connect(t, addr)
	p := dial(t, addr)
	greeted.ExpectClosed()
	wiretest.Connect(t, addr, new(codec)).ExpectClosed()
	p.ask("!NOOP", "+200 OK")
}
