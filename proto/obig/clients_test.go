package obig

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"kvd/proto/obig/binframe"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/textframe"
	"kvd/proto/wire/wiretest"
	"kvd/service/auth"
)

// client is a connection in either framing. Its codec reads the lines of the
// handshake, and textClient and binaryClient read the frames that follow.
type client struct{ *wiretest.Peer }

func dial(t testing.TB, addr string) client {
	return client{wiretest.Connect(t, addr, wiretest.Lines("\r\n"))}
}

// login returns the server's verdict.
func (c client) login(role, password string) string {
	c.SendRaw(role + "\n")
	c.SendRaw(auth.Respond([]byte(password), c.Reply()) + "\n")
	return c.Reply()
}

func (c client) handshake(role, password, framing string) client {
	c.T.Helper()
	if got := []string{c.login(role, password), c.Reply(), c.Reply()}; !slices.Equal(got, []string{"+OK", version, version}) {
		c.T.Fatalf("login: %q", got)
	}
	c.Send(framing, "0.0.0").Expect("0.0.0")
	return c
}

type textClient struct {
	client
	frames *textframe.Reader
	early  map[string][]textReply
}

func dialText(t testing.TB, addr string) *textClient { return dialTextAs(t, addr, "guest", "guest") }

func dialTextAs(t testing.TB, addr, role, password string) *textClient {
	c := dial(t, addr).handshake(role, password, "TXT")
	return &textClient{c, textframe.NewReader(c.In.Reader), map[string][]textReply{}}
}

// words splits at spaces. A word may be nil, two single quotes for the empty
// one, or quoted as in Go.
func words(text string) (elements [][]byte) {
	for _, word := range strings.Fields(text) {
		if unquoted, err := strconv.Unquote(word); word[0] == '"' && err == nil {
			elements = append(elements, []byte(unquoted))
		} else if word == "nil" {
			elements = append(elements, nil)
		} else {
			elements = append(elements, []byte(strings.Trim(word, "'")))
		}
	}
	return elements
}

type textReply textframe.Frame

// String is the inverse of words for an array.
func (r textReply) String() string {
	switch r.Kind {
	case textframe.OK:
		return "+OK"
	case textframe.Int, textframe.Error:
		return fmt.Sprintf("%c%d", r.Kind, r.Number)
	}
	list := make([]string, len(r.Elements))
	for i, e := range r.Elements {
		switch quoted := strconv.Quote(string(e)); {
		case e == nil:
			list[i] = "nil"
		case len(e) == 0:
			list[i] = "''"
		case len(quoted) == len(e)+2:
			list[i] = string(e)
		default:
			list[i] = strings.NewReplacer(`\a`, `\x07`, `\b`, `\x08`).Replace(quoted)
		}
	}
	return "[" + strings.Join(list, " ") + "]"
}

func (c *textClient) send(id string, elements ...[]byte) {
	c.SendBytes(textframe.AppendElements(textframe.AppendID(nil, id), elements...))
}

func (c *textClient) receive(id string) textReply {
	c.T.Helper()
	for len(c.early[id]) == 0 {
		f, err := c.frames.Read()
		if err != nil {
			c.T.Fatalf("waiting for %s: %v", id, err)
		}
		f.Detach()
		f.Elements = slices.Clone(f.Elements)
		c.early[string(f.ID)] = append(c.early[string(f.ID)], textReply(f))
	}
	reply := c.early[id][0]
	c.early[id] = c.early[id][1:]
	return reply
}

func (c *textClient) do(elements ...[]byte) textReply {
	c.T.Helper()
	c.send("do", elements...)
	return c.receive("do")
}

func (c *textClient) call(format string, args ...any) textReply {
	c.T.Helper()
	return c.do(words(fmt.Sprintf(format, args...))...)
}

func (c *textClient) want(request, want string) {
	c.T.Helper()
	if got := c.do(words(request)...).String(); got != want {
		c.T.Fatalf("%.60s: got %.200s, want %.200s", request, got, want)
	}
}

// handle returns the number that answers a request, as a word.
func (c *textClient) handle(request string) string {
	c.T.Helper()
	reply := c.do(words(request)...)
	if reply.Kind != textframe.Int {
		c.T.Fatalf("%.60s: got %s", request, reply)
	}
	return strconv.FormatInt(reply.Number, 10)
}

type binaryClient struct{ client }

func dialBinary(t testing.TB, addr string) binaryClient {
	return binaryClient{dial(t, addr).handshake("guest", "guest", "BIN")}
}

func binaryFrame(id binframe.ID, payload []byte) []byte {
	dst, sum := binframe.Begin(nil, id, len(payload))
	sum.Add(payload)
	return sum.End(append(dst, payload...))
}

func readBinaryFrame(in *bufio.Reader) (binframe.ID, []byte, error) {
	return binframe.Read(in, math.MaxInt32, func(int) error { return nil })
}

func binaryPayload(name string, fields ...[]byte) []byte {
	tag := slices.IndexFunc(binaryRequests[:], func(r binaryRequest) bool { return r.name == name })
	return append([]byte{extprotFormat, 0, 0, 0}, extprot.Tuple(tag, fields...)...)
}

func (c binaryClient) receive() (status int, body []byte) {
	c.T.Helper()
	_, payload, err := readBinaryFrame(c.In.Reader)
	if err != nil {
		c.T.Fatal(err)
	}
	return int(int32(binary.LittleEndian.Uint32(payload))), payload[4:]
}

func (c binaryClient) do(name string, fields ...[]byte) (status int, body []byte) {
	c.T.Helper()
	c.SendBytes(binaryFrame(binframe.ID{1}, binaryPayload(name, fields...)))
	return c.receive()
}

func (c binaryClient) must(name string, fields ...[]byte) []byte {
	c.T.Helper()
	status, body := c.do(name, fields...)
	if status != statusOK {
		c.T.Fatalf("%s: status %d", name, status)
	}
	return body
}

// handle returns the number that answers a request, as a field.
func (c binaryClient) handle(name string, fields ...[]byte) []byte {
	c.T.Helper()
	return extprot.Int(int64(binary.LittleEndian.Uint32(c.must(name, fields...))))
}

// The parts of extprot that only a client encodes.
var none, no, yes = []byte{0x0a}, []byte{2, 0}, []byte{2, 1}

func str(s string) []byte { return append(binary.AppendUvarint([]byte{3}, uint64(len(s))), s...) }

func tuple(elements ...[]byte) []byte { return extprot.Tuple(0, elements...) }

func strs(list ...string) []byte {
	var elements [][]byte
	for _, s := range list {
		elements = append(elements, str(s))
	}
	return extprot.List(elements...)
}

var allKeys = tuple(tuple(none, none, no))
