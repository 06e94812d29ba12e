package talk

import (
	"bufio"
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/proto/doozer"
	"kvd/proto/doozer/streampb"
	"kvd/proto/doozer/v08pb"
)

// Doozer is the streaming dialect.
var Doozer = &Protocol{
	Name: "doozer", Label: "doozer", Addr: func(n *harness.Node) string { return n.DoozerAddr },
	Verbs: without(doozer.Streaming(doozer.Config{}).Verbs, "ACCESS"),
	Encode: func(r Request) []byte {
		verb := streampb.Request_Verb(streampb.Request_Verb_value[r.Verb])
		return harness.DoozerFrame(1, verb, &streampb.Request{Path: &r.Path, Cas: &r.Cas, Value: []byte(r.Value), Id: new(int32(0))})
	},
	Announce: doozerHeader, Garbage: doozerGarbage, greet: access,
	read: func(in *bufio.Reader) (Reply, error) {
		var m streampb.Response
		if err := readDoozer(in, &m); err != nil || m.ErrCode == nil {
			return Reply{m.GetCas(), string(m.Value)}, err
		}
		return Reply{}, doozerRefusal(m.GetErrCode().String(), m.GetErrDetail())
	},
}

// Doozer08 is the 0.8 dialect.
var Doozer08 = &Protocol{
	Name: "doozer08", Label: "doozer08", Addr: func(n *harness.Node) string { return n.Doozer08Addr },
	Verbs: without(doozer.V08(doozer.Config{}).Verbs, "ACCESS"),
	Encode: func(r Request) []byte {
		m := &v08pb.Request{Verb: new(v08pb.Request_Verb(v08pb.Request_Verb_value[r.Verb])), Path: &r.Path, Value: []byte(r.Value), Offset: new(int32(0))}
		if r.Verb == "SET" || r.Verb == "DEL" || r.Verb == "WAIT" {
			m.Rev = &r.Cas
		}
		body, _ := proto.Marshal(m) // every field is optional
		return append(doozerHeader(len(body)), body...)
	},
	Announce: doozerHeader, Garbage: doozerGarbage, greet: access,
	read: func(in *bufio.Reader) (Reply, error) {
		var m v08pb.Response
		if err := readDoozer(in, &m); err != nil || m.ErrCode == nil {
			return Reply{m.GetRev(), string(m.Value)}, err
		}
		return Reply{}, doozerRefusal(m.GetErrCode().String(), m.GetErrDetail())
	},
}

const doozerGarbage = "\x00\x00\x00\x02\xff\xff"

func doozerHeader(size int) []byte { return binary.BigEndian.AppendUint32(nil, uint32(size)) }

func access(c *Conn, login Login) (err error) {
	if login.Role != "" {
		_, err = c.Do(Request{Verb: "ACCESS", Value: login.Password})
	}
	return err
}

func readDoozer(in *bufio.Reader, m proto.Message) error {
	body, err := readSized(in, 4)
	return errors.Join(err, proto.Unmarshal(body, m))
}

func doozerRefusal(code, detail string) error {
	r := &Refusal{Text: code + " " + detail}
	for _, kind := range []error{kverr.ErrDenied, kverr.ErrTooLarge} {
		if strings.HasPrefix(detail, kind.Error()) {
			r.kind = kind
		}
	}
	return r
}

func without(verbs []string, verb string) []string {
	return slices.DeleteFunc(verbs, func(v string) bool { return v == verb })
}
