package obig

import (
	"bytes"
	"testing"

	"kvd/proto/obig/binframe"
)

func TestBinaryAwaitsAllHearATopicAfterTheirHandleIsReleased(t *testing.T) {
	t.Parallel()
	addr := startNode(t)
	c := dialBinary(t, addr)
	h := c.handle("Register_keyspace", str("ks"))
	c.must("Listen", h, str("job"))
	const awaits = 3
	for range awaits {
		c.SendBytes(binaryFrame(binframe.ID{}, binaryPayload("Await", h)))
	}
	c.must("Listen", h, str("job")) // answered once the awaits wait
	c.must("Release_keyspace", h)

	sender := dialText(t, addr)
	sender.want("NOTIFY "+sender.handle("KSREGISTER ks")+" job", "+OK")
	want := appendList(nil, []string{"job"}, appendString)
	for i := range awaits {
		if status, body := c.receive(); status != statusOK || !bytes.Equal(body, want) {
			t.Fatalf("await %d: status %d, %q", i, status, body)
		}
	}
}
