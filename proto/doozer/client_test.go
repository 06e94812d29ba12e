package doozer

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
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
	vars                   wiretest.Vars
}

func serve(t testing.TB, svc *service.Service, roles *auth.Roles, l wire.Limits) *node {
	cfg := Config{Service: svc, Roles: roles, NodeID: "n1", StreamingAddr: "host:8047"}
	return &node{
		t:             t,
		streamingAddr: wiretest.Serve(t, wire.Config{Limits: l}, Streaming(cfg)),
		v08Addr:       wiretest.Serve(t, wire.Config{Limits: l}, V08(cfg)),
		vars:          wiretest.Vars{},
	}
}

func start(t testing.TB) *node { return serve(t, servicetest.Start(t), auth.Open(), wire.Limits{}) }

// dial returns a peer that shares its $variables with the node's other peers.
func (n *node) dial(addr string, c codec) *wiretest.Peer {
	p := wiretest.Connect(n.t, addr, c)
	p.Vars = n.vars
	return p
}

func (n *node) streaming() *wiretest.Peer {
	return n.dial(n.streamingAddr, codec{new(streampb.Request), new(streampb.Response)})
}

func (n *node) v08() *wiretest.Peer {
	return n.dial(n.v08Addr, codec{new(v08pb.Request), new(v08pb.Response)})
}

// codec takes requests in protobuf's text format. Its messages are those of one
// dialect, and are reused for every frame.
type codec struct{ request, response proto.Message }

func (c codec) Encode(request string) ([]byte, error) {
	if err := prototext.Unmarshal([]byte(request), c.request); err != nil {
		return nil, err
	}
	return doozertest.Frame(c.request), nil
}

// Decode returns every field that the next reply has, in the schema's order.
func (c codec) Decode(in *wiretest.Input) (string, error) {
	if err := doozertest.ReadFrame(in, c.response); err != nil {
		return "", err
	}
	var words []string
	m := c.response.ProtoReflect()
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
	return strings.Join(words, " "), nil
}

// frame encodes a request in the peer's dialect without sending it.
func frame(p *wiretest.Peer, request string) []byte {
	p.T.Helper()
	b, err := p.Codec.Encode(request)
	testutil.Must(p.T, err)
	return b
}

// fill writes a file at each path, over the 0.8 dialect.
func (n *node) fill(value []byte, paths ...string) {
	p := n.v08()
	for batch := range slices.Chunk(paths, 2000) {
		var frames []byte
		for _, path := range batch {
			frames = append(frames, doozertest.Frame(&v08pb.Request{Verb: v08pb.Request_SET.Enum(), Path: &path, Rev: new(int64(-1)), Value: value})...)
		}
		p.SendBytes(frames)
		for range batch {
			if got := p.Reply(); !strings.HasPrefix(got, "rev:") {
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
