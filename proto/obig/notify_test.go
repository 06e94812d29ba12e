package obig

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"kvd/proto/obig/binframe"
	"kvd/proto/obig/textframe"
	"kvd/proto/wire"
	"kvd/service/auth"
	"kvd/service/servicetest"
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

// abandon sends requests whose replies are never looked at.
func (c *textClient) abandon(lines ...string) {
	var all []byte
	for _, line := range lines {
		all = textframe.AppendElements(textframe.AppendID(all, "abandoned"), words(line)...)
	}
	c.SendBytes(all)
}

// wantToHear checks that an Await on h can still wait, and is answered.
func (c *textClient) wantToHear(h string) {
	c.T.Helper()
	got := c.pipeline(words("LISTEN "+h+" live"), words("AWAIT "+h), words("NOTIFY "+h+" live"))
	if got != "+OK [live] +OK" {
		c.T.Errorf("got %s", got)
	}
}

// fewWaiting is reached sooner than the real limit on a connection's waiting requests.
var fewWaiting = wire.Limits{Waiting: 20_000}

func TestPollingOnManyHandlesLeavesRoomToWait(t *testing.T) {
	t.Parallel()
	c := dialText(t, serve(t, servicetest.Start(t), fewWaiting, auth.Open()))
	const polls = 1000
	for range fewWaiting.Waiting / polls {
		h := c.handle("KSREGISTER ks")
		c.abandon(slices.Repeat([]string{"AWAIT " + h}, polls)...)
		c.want("LISTEN "+h+" quiet", "+OK") // answered once the awaits wait
	}
	c.wantToHear(c.handle("KSREGISTER ks"))
}

func TestAwaitsAbandonedOnReleasedHandlesLeaveRoomToWait(t *testing.T) {
	t.Parallel()
	c := dialText(t, serve(t, servicetest.Start(t), fewWaiting, auth.Open()))
	const batch = 500
	for range fewWaiting.Waiting / batch {
		handles := c.pipeline(slices.Repeat([][][]byte{words("KSREGISTER ks")}, batch)...)
		var requests [][][]byte
		for h := range strings.FieldsSeq(strings.ReplaceAll(handles, ":", "")) {
			c.abandon("AWAIT " + h)
			requests = append(requests, words("LISTEN "+h+" quiet"), words("KSRELEASE "+h))
		}
		c.pipeline(requests...)
	}
	c.wantToHear(c.handle("KSREGISTER ks"))
}
