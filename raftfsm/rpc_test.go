package raftfsm

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/raftfsm/peer"
)

// callScripted makes a call to a peer that answers with exactly these bytes.
func callScripted(t *testing.T, answer string, result any) error {
	network, _ := startPeer(t, "a", nil)
	_, b := startPeer(t, "b", func(c *peer.Conn, _ byte, _ []byte) error {
		return c.Send(kindReply, []byte(answer))
	})
	return call(network, b, testutil.Patience, kindChange, change{}, result)
}

// replyBytes returns the bytes with which this release answers for a handler.
func replyBytes(t *testing.T, result any, handlerErr error) string {
	network, _ := startPeer(t, "a", nil)
	_, b := startPeer(t, "b", func(c *peer.Conn, _ byte, payload []byte) error {
		return serveJSON(c, payload, func(*change) (any, error) { return result, handlerErr })
	})
	var answer json.RawMessage
	testutil.Must(t, network.Exchange(b, testutil.Patience, func(c *peer.Conn) error {
		testutil.Must(t, c.Send(kindChange, []byte("{}")))
		return c.ReceiveJSON(&answer)
	}))
	return string(answer)
}

func TestPeerErrorIsJudgedByItsCodeAndByItsTextOnlyWithoutOne(t *testing.T) {
	for name, c := range map[string]struct {
		answer, text string
		unavailable  bool
	}{
		"release 1, unavailable": {
			answer:      `{"Result":null,"Error":"unavailable: no leader with a quorum"}`,
			text:        "unavailable: no leader with a quorum",
			unavailable: true,
		},
		"release 1, refused": {
			answer: `{"Result":null,"Error":"the cluster has no member \"unavailable\""}`,
			text:   `the cluster has no member "unavailable"`,
		},
		"the code says unavailable": {
			answer:      `{"Result":null,"Error":"try later","Code":"unavailable"}`,
			text:        "try later",
			unavailable: true,
		},
		"only the text says unavailable": {
			answer: `{"Result":null,"Error":"unavailable is no member","Code":"refused"}`,
			text:   "unavailable is no member",
		},
		"a later release's code": {
			answer: `{"Result":null,"Error":"unavailable for good","Code":"retired"}`,
			text:   "unavailable for good",
		},
	} {
		t.Run(name, func(t *testing.T) {
			err := callScripted(t, c.answer, nil)
			if !isRefusal(err) || err.Error() != c.text {
				t.Fatalf("got %v, want the refusal %q", err, c.text)
			}
			if got := errors.Is(err, kverr.ErrUnavailable); got != c.unavailable {
				t.Errorf("unavailable is %t, want %t", got, c.unavailable)
			}
		})
	}
}

func TestUnknownOutcomeKeepsItsClassThroughAPeer(t *testing.T) {
	unknown := fmt.Errorf("%w: leadership lost", kverr.ErrUnknown)
	for _, answer := range []string{replyBytes(t, nil, unknown), `{"Error":"outcome unknown: release 1"}`} {
		if err := callScripted(t, answer, nil); !errors.Is(err, kverr.ErrUnknown) {
			t.Errorf("%s is read as %v", answer, err)
		}
	}
}

func TestErrorReplyIsRelease1sWithACodeAdded(t *testing.T) {
	relayed := callScripted(t, `{"Result":null,"Error":"unavailable: no leader with a quorum"}`, nil)
	for name, c := range map[string]struct {
		err      error
		release1 string // what that release sends for err
		code     string
	}{
		"no leader": {
			err:      errNoLeader,
			release1: `{"Result":null,"Error":"unavailable: no leader with a quorum"}`,
			code:     "unavailable",
		},
		"relayed from release 1": {
			err:      relayed,
			release1: `{"Result":null,"Error":"unavailable: no leader with a quorum"}`,
			code:     "unavailable",
		},
		"refused": {
			err:      errors.New(`the cluster has no member "n9"`),
			release1: `{"Result":null,"Error":"the cluster has no member \"n9\""}`,
			code:     "refused",
		},
		"outcome unknown": {
			err:      fmt.Errorf("%w: leadership lost", kverr.ErrUnknown),
			release1: `{"Result":null,"Error":"outcome unknown: leadership lost"}`,
			code:     "unknown",
		},
	} {
		t.Run(name, func(t *testing.T) {
			got := replyBytes(t, nil, c.err)
			want := strings.TrimSuffix(c.release1, "}") + `,"Code":"` + c.code + `"}`
			if got != want {
				t.Fatalf("got %s, want %s", got, want)
			}
			// Release 1 decodes into these two fields, and looks at the start of the text.
			var old struct {
				Result json.RawMessage
				Error  string
			}
			testutil.Must(t, json.Unmarshal([]byte(got), &old))
			if strings.HasPrefix(old.Error, "unavailable") != (c.code == "unavailable") {
				t.Errorf("release 1 would misjudge %q", old.Error)
			}
		})
	}
}

func TestSuccessfulReplyIsRelease1s(t *testing.T) {
	const release1 = `{"Result":"aGk=","Error":""}`
	if got := replyBytes(t, []byte("hi"), nil); got != release1 {
		t.Errorf("sent %s, want %s", got, release1)
	}
	var result []byte
	testutil.Must(t, callScripted(t, release1, &result))
	if string(result) != "hi" {
		t.Errorf("read %q", result)
	}
}

func TestChangeKeepsRelease1sFieldNames(t *testing.T) {
	const release1 = `{"Action":"remove","ID":"","Addr":"","Name":"n2","Passed":true}`
	got := testutil.Value(json.Marshal(change{Action: actionRemove, Name: "n2", Forwarded: true}))
	if string(got) != release1 {
		t.Errorf("got %s, want %s", got, release1)
	}
}

func TestBrokenCallIsNoRefusal(t *testing.T) {
	network, _ := startPeer(t, "a", nil)
	_, b := startPeer(t, "b", func(*peer.Conn, byte, []byte) error { return errNoLeader })
	err := call(network, b, testutil.Patience, kindChange, change{}, nil)
	if err == nil || isRefusal(err) || errors.Is(err, kverr.ErrUnavailable) {
		t.Errorf("a peer that hung up without an answer gave %v", err)
	}
}
