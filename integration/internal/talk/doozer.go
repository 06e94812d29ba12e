package talk

import (
	"bufio"
	"slices"
	"strings"

	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/proto/doozer"
	"kvd/proto/doozer/doozertest"
	"kvd/proto/doozer/streampb"
	"kvd/proto/doozer/v08pb"
)

// Doozer is the streaming dialect.
var Doozer = &Protocol{
	Name:     "doozer",
	Label:    "doozer",
	Addr:     func(n *harness.Node) string { return n.DoozerAddr },
	Verbs:    without(doozer.Streaming(doozer.Config{}).Verbs, "ACCESS"),
	Encode:   encodeStreaming,
	Announce: doozertest.Header,
	Garbage:  doozerGarbage,
	greet:    greetDoozer,
	read:     readStreaming,
}

// Doozer08 is the 0.8 dialect.
var Doozer08 = &Protocol{
	Name:     "doozer08",
	Label:    "doozer08",
	Addr:     func(n *harness.Node) string { return n.Doozer08Addr },
	Verbs:    without(doozer.V08(doozer.Config{}).Verbs, "ACCESS"),
	Encode:   encodeV08,
	Announce: doozertest.Header,
	Garbage:  doozerGarbage,
	greet:    greetDoozer,
	read:     readV08,
}

const doozerGarbage = "\x00\x00\x00\x02\xff\xff"

func encodeStreaming(r Request) []byte {
	return doozertest.Frame(&streampb.Request{
		Tag:   new(int32(1)),
		Verb:  new(streampb.Request_Verb(streampb.Request_Verb_value[r.Verb])),
		Path:  &r.Path,
		Cas:   &r.Cas,
		Value: []byte(r.Value),
		Id:    new(int32(0)),
	})
}

func encodeV08(r Request) []byte {
	m := &v08pb.Request{
		Verb:   new(v08pb.Request_Verb(v08pb.Request_Verb_value[r.Verb])),
		Path:   &r.Path,
		Value:  []byte(r.Value),
		Offset: new(int32(0)),
	}
	if r.Verb == "SET" || r.Verb == "DEL" || r.Verb == "WAIT" {
		m.Rev = &r.Cas
	}
	return doozertest.Frame(m)
}

func readStreaming(in *bufio.Reader) (Reply, error) {
	var m streampb.Response
	if err := doozertest.ReadFrame(in, &m); err != nil {
		return Reply{}, err
	}
	if m.ErrCode != nil {
		return Reply{}, doozerRefusal(m.GetErrCode().String(), m.GetErrDetail())
	}
	return Reply{m.GetCas(), string(m.Value)}, nil
}

func readV08(in *bufio.Reader) (Reply, error) {
	var m v08pb.Response
	if err := doozertest.ReadFrame(in, &m); err != nil {
		return Reply{}, err
	}
	if m.ErrCode != nil {
		return Reply{}, doozerRefusal(m.GetErrCode().String(), m.GetErrDetail())
	}
	return Reply{m.GetRev(), string(m.Value)}, nil
}

func greetDoozer(c *Conn, login Login) error {
	if login.Role == "" {
		return nil
	}
	_, err := c.Do(Request{Verb: "ACCESS", Value: login.Password})
	return err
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
