package doozer

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"kvd/proto/doozer/streampb"
	"kvd/proto/doozer/v08pb"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

// node serves both dialects over one service.
type node struct {
	t                      testing.TB
	streamingAddr, v08Addr string
	vars                   map[string]string
}

func serve(t testing.TB, svc *service.Service, roles *auth.Roles, l wire.Limits) *node {
	cfg := Config{Service: svc, Roles: roles, NodeID: "n1", StreamingAddr: "host:8047"}
	return &node{
		t:             t,
		streamingAddr: wiretest.Serve(t, wire.Config{Limits: l}, Streaming(cfg)),
		v08Addr:       wiretest.Serve(t, wire.Config{Limits: l}, V08(cfg)),
		vars:          map[string]string{},
	}
}

func start(t testing.TB) *node { return serve(t, servicetest.Start(t), auth.Open(), wire.Limits{}) }

// peer speaks in protobuf's text format. In a wanted reply, a new $name matches
// any number and remembers it for the node's peers, and ... matches anything.
type peer struct {
	*node
	conn              *net.TCPConn
	in                *bufio.Reader
	request, response proto.Message
}

func (n *node) dial(addr string, request, response proto.Message) *peer {
	conn := wiretest.Dial(n.t, addr)
	return &peer{n, conn, bufio.NewReader(conn), request, response}
}

func (n *node) streaming() *peer {
	return n.dial(n.streamingAddr, new(streampb.Request), new(streampb.Response))
}

func (n *node) v08() *peer { return n.dial(n.v08Addr, new(v08pb.Request), new(v08pb.Response)) }

var variable = regexp.MustCompile(`\$(\w+)`)

func (p *peer) expand(text string) string {
	return variable.ReplaceAllStringFunc(text, func(name string) string {
		if value, ok := p.vars[name[1:]]; ok {
			return value
		}
		return name
	})
}

func frameOf(m proto.Message) []byte {
	var out wire.Out
	appendFrame(&out, m)
	return out.Buf
}

func (p *peer) frame(request string) []byte {
	p.t.Helper()
	if err := prototext.Unmarshal([]byte(p.expand(request)), p.request); err != nil {
		p.t.Fatal(err)
	}
	return frameOf(p.request)
}

func (p *peer) write(b []byte) *peer {
	p.t.Helper()
	if _, err := p.conn.Write(b); err != nil {
		p.t.Fatal(err)
	}
	return p
}

// send writes the requests in one piece.
func (p *peer) send(requests ...string) *peer {
	p.t.Helper()
	var frames []byte
	for _, request := range requests {
		frames = append(frames, p.frame(request)...)
	}
	return p.write(frames)
}

func (p *peer) read() error {
	var header [headerSize]byte
	if _, err := io.ReadFull(p.in, header[:]); err != nil {
		return err
	}
	body := make([]byte, binary.BigEndian.Uint32(header[:]))
	if _, err := io.ReadFull(p.in, body); err != nil {
		return err
	}
	return proto.Unmarshal(body, p.response)
}

// reply returns every field that the next reply has, in the schema's order.
func (p *peer) reply() string {
	p.t.Helper()
	if err := p.read(); err != nil {
		p.t.Fatalf("no reply: %v", err)
	}
	var words []string
	m := p.response.ProtoReflect()
	for i := range m.Descriptor().Fields().Len() {
		field := m.Descriptor().Fields().Get(i)
		if !m.Has(field) {
			continue
		}
		value := m.Get(field).Interface()
		if number, ok := value.(protoreflect.EnumNumber); ok {
			value = field.Enum().Values().ByNumber(number).Name()
		} else if b, ok := value.([]byte); ok {
			value = string(b)
		}
		words = append(words, fmt.Sprint(field.Name(), ":", value))
	}
	return strings.Join(words, " ")
}

func (p *peer) expect(replies ...string) *peer {
	p.t.Helper()
	for _, want := range replies {
		want = p.expand(want)
		pattern := strings.NewReplacer(`\.\.\.`, ".*", `\$`, "$").Replace(regexp.QuoteMeta(want))
		re := regexp.MustCompile("^" + variable.ReplaceAllString(pattern, `(?P<$1>[1-9]\d*)`) + "$")
		got := p.reply()
		match := re.FindStringSubmatch(got)
		if match == nil {
			p.t.Fatalf("\n got %.300s\nwant %s", got, want)
		}
		for i, name := range re.SubexpNames()[1:] {
			p.vars[name] = match[i+1]
		}
	}
	return p
}

// script runs lines of "request => reply | reply ...". Either side may be empty.
func (p *peer) script(lines string) *peer {
	p.t.Helper()
	for line := range strings.Lines(lines) {
		request, replies, _ := strings.Cut(strings.TrimSpace(line), "=>")
		if request != "" {
			p.send(request)
		}
		if replies != "" {
			p.expect(strings.Split(strings.TrimSpace(replies), " | ")...)
		}
	}
	return p
}

func (p *peer) expectClosed() {
	p.t.Helper()
	if err := p.read(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		p.t.Fatalf("the connection is open: %v, %v", p.response, err)
	}
}

// fill writes a file at each path, over the 0.8 dialect.
func (n *node) fill(value []byte, paths ...string) {
	p := n.v08()
	for batch := range slices.Chunk(paths, 2000) {
		var frames []byte
		for _, path := range batch {
			frames = append(frames, frameOf(&v08pb.Request{Verb: v08pb.Request_SET.Enum(), Path: &path, Rev: new(int64(-1)), Value: value})...)
		}
		p.write(frames)
		for range batch {
			if got := p.reply(); !strings.HasPrefix(got, "rev:") {
				n.t.Fatal(got)
			}
		}
	}
}

func numbered(format string, count int) (paths []string) {
	for i := range count {
		paths = append(paths, fmt.Sprintf(format, i))
	}
	return paths
}
