package doozertest

import (
	"errors"
	"io"
	"net"
	"testing"

	"go.uber.org/goleak"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/doozer/streampb"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	valid = int32(streampb.Response_VALID)
	done  = int32(streampb.Response_DONE)
)

// connect returns a client, and the socket on which the test plays its server.
func connect(t *testing.T) (*Client, net.Conn) {
	listener := testutil.Value(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	client := testutil.Value(Dial(t.Context(), listener.Addr().String()))
	t.Cleanup(client.Close)
	server := testutil.Value(listener.Accept())
	t.Cleanup(func() { server.Close() })
	return client, server
}

func readTag(t *testing.T, server net.Conn) *int32 {
	var request streampb.Request
	testutil.Must(t, ReadFrame(server, &request))
	return request.Tag
}

func TestResponsesKeepTheirOrderAndOutliveTheConnection(t *testing.T) {
	const events = 5000
	client, server := connect(t)
	eager := client.Watch("/eager", 0)
	late := client.Queue(streampb.Request_WATCH, &streampb.Request{})
	tags := []*int32{readTag(t, server), readTag(t, server)}
	go func() {
		defer server.Close()
		for seqn := range int64(events) {
			for _, tag := range tags {
				event := &streampb.Response{Tag: tag, Flags: new(valid), Seqn: &seqn}
				_, _ = server.Write(Frame(event)) // a failure shows as a missing event
			}
		}
	}()
	for _, call := range []*Call{eager, late} {
		for want := range int64(events) {
			event, err := call.Next(t.Context())
			if err != nil || event.GetSeqn() != want {
				t.Fatalf("event %d is %v, %v", want, event, err)
			}
		}
		if _, err := call.Next(t.Context()); !errors.Is(err, io.EOF) {
			t.Fatalf("after the last event: %v", err)
		}
	}
}

func TestARefusalEndsItsCallAndFreesTheTag(t *testing.T) {
	client, server := connect(t)
	refused := client.Send(streampb.Request_SET, &streampb.Request{})
	refusal := Frame(&streampb.Response{
		Tag:     readTag(t, server),
		Flags:   new(valid | done),
		ErrCode: streampb.Response_CAS_MISMATCH.Enum(),
	})
	open := client.Watch("/a", 0)
	testutil.Value(server.Write(append(refusal, refusal...)))

	if _, err := refused.Next(t.Context()); !errors.Is(err, kverr.ErrCASMismatch) {
		t.Errorf("the refusal is %v", err)
	}
	if _, err := open.Next(t.Context()); !errors.Is(err, ErrUnsolicited) {
		t.Errorf("a second response under a finished tag gives %v", err)
	}
}
