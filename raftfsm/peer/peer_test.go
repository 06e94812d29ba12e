package peer

import (
	"bytes"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"kvd/internal/testutil"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(t *testing.T, id, cluster, key string) (*Network, Target) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	cfg := Config{Listener: l, ID: id, Addr: l.Addr().String(), Misdialled: func(Misdial) {}, Serve: func(c *Conn) {
		for {
			kind, payload, err := c.Receive()
			if err != nil {
				return
			}
			if err := c.Send(kind, []byte(c.From), payload); err != nil {
				return
			}
		}
	}}
	if key != "" {
		cfg.Key = []byte(strings.Repeat(key, MinKeySize))
	}
	n, err := Start(cfg)
	testutil.Must(t, err)
	t.Cleanup(n.Close)
	n.SetCluster(cluster)
	return n, Target{ID: id, Addr: cfg.Addr}
}

func echo(n *Network, to Target, payload []byte) (reply []byte, err error) {
	err = n.Exchange(to, time.Minute, func(c *Conn) error {
		if err := c.Send(1, payload); err != nil {
			return err
		}
		_, reply, err = c.Receive()
		return err
	})
	return reply, err
}

func TestOnlyTheRightNodeOfTheClusterIsReached(t *testing.T) {
	for name, c := range map[string]struct{ key, callerKey, callerCluster, wanted, refusal string }{
		"plain":           {"", "", "c", "b", ""},
		"same key":        {"k", "k", "c", "b", ""},
		"other key":       {"k", "x", "c", "b", "different cluster key"},
		"caller lacks it": {"k", "", "c", "b", "--cluster-key-file"},
		"callee lacks it": {"", "k", "c", "b", "--cluster-key-file"},
		"other cluster":   {"k", "k", "d", "b", "another cluster"},
		"wiped node":      {"", "", "c", "b-before", "not b-before"},
	} {
		_, callee := start(t, "b", "c", c.key)
		caller, _ := start(t, "a", c.callerCluster, c.callerKey)
		large := bytes.Repeat([]byte("x"), trustedSize+1)
		reply, err := echo(caller, Target{ID: c.wanted, Addr: callee.Addr}, large)
		echoed := err == nil && string(reply) == "a"+string(large)
		refused := err != nil && strings.Contains(err.Error(), c.refusal)
		if (c.refusal == "" && !echoed) || (c.refusal != "" && !refused) {
			t.Errorf("%s: %d bytes and %v", name, len(reply), err)
		}
	}
}

func TestCallerWithoutAClusterIsNoMemberAndSendsLittle(t *testing.T) {
	_, callee := start(t, "b", "c", "")
	caller, _ := start(t, "a", "", "")
	if reply, err := echo(caller, Target{Addr: callee.Addr}, []byte("!")); err != nil || string(reply) != "!" {
		t.Errorf("%q, %v", reply, err)
	}
	if _, err := echo(caller, Target{Addr: callee.Addr}, make([]byte, maxGreeting+1)); err == nil {
		t.Error("a large frame was taken")
	}
}

func TestMovedNodeIsFoundOnceItHasCalled(t *testing.T) {
	a, toA := start(t, "a", "c", "")
	before, toB := start(t, "b", "c", "")
	if _, err := echo(a, toB, nil); err != nil {
		t.Fatal(err)
	}
	before.Close()
	after, _ := start(t, "b", "c", "")
	if _, err := echo(after, toA, nil); err != nil {
		t.Fatal(err)
	}
	if _, err := echo(a, toB, nil); err != nil {
		t.Fatalf("with a dead pooled connection and the old address: %v", err)
	}
}
