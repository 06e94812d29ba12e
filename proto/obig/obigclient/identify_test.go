package obigclient

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/testutil"
	"kvd/proto/obig/textframe"
)

// cutOffAfter is how long a node of the first release takes to end its watches: up to
// three election timeouts to miss its leader, and then the wait for another.
const cutOffAfter = 3*500*time.Millisecond + limits.QuorumWait

// script holds a node's replies to each request, in order. The last one is repeated.
// A property that is not listed is unknown, and another request is not answered.
// The reply to a watch comes after cutOffAfter.
type script map[string][]string

func element(text string) []string {
	return []string{fmt.Sprintf("*1\r\n$%d\r\n%s", len(text), text)}
}

func (s script) serve(socket net.Conn) {
	frames := textframe.NewReader(bufio.NewReader(socket))
	for {
		frame, err := frames.Read()
		if err != nil {
			return
		}
		request := string(bytes.Join(frame.Elements, []byte(" ")))
		replies := s[request]
		if replies == nil && string(frame.Elements[0]) == "PROP" {
			replies = []string{"*0"}
		}
		if len(replies) > 1 {
			s[request] = replies[1:]
		}
		if replies == nil {
			continue
		}
		reply := fmt.Sprintf("@%s\r\n%s\r\n", frame.ID, replies[0])
		if string(frame.Elements[0]) == "WATCH" {
			time.AfterFunc(cutOffAfter, func() { fmt.Fprint(socket, reply) })
			continue
		}
		fmt.Fprint(socket, reply)
	}
}

func TestOnlyAnotherHistoryIsTakenForOne(t *testing.T) {
	const cluster, quorum = "PROP kvd.cluster", "PROP kvd.quorum-revision"
	readOnly := []string{"-403"}
	// The client has seen revision 100 of cluster a.
	for name, c := range map[string]struct {
		node script
		want error
	}{
		"same cluster":    {script{cluster: element("a"), "REV": {":100"}}, nil},
		"another cluster": {script{cluster: element("b"), "REV": {":200"}}, ErrHistoryChanged},
		"lagging": {
			script{cluster: element("a"), "REV": {":90"}, quorum: element("100")}, nil,
		},
		"lagging and cut off": {
			script{cluster: element("a"), "REV": {":90"}, quorum: {"-503"}}, kverr.ErrUnavailable,
		},
		"rolled back": {
			script{cluster: element("a"), "REV": {":90"}, quorum: element("99")}, ErrHistoryChanged,
		},
		"first release":           {script{"REV": {":100"}}, nil},
		"first release, lagging":  {script{"REV": {":90", ":100"}, "NOOP": {"+OK"}}, nil},
		"first release, restored": {script{"REV": {":90"}, "NOOP": {"+OK"}}, ErrHistoryChanged},
		"first release, read-only, lagging": {
			script{"REV": {":90", ":91", ":100"}, "NOOP": readOnly}, nil,
		},
		"first release, read-only, cut off": {
			script{"REV": {":90"}, "NOOP": readOnly, "WATCH /ctl/name": {"-503"}},
			kverr.ErrUnavailable,
		},
		"first release, read-only, restored": {
			script{"REV": {":90"}, "NOOP": readOnly}, ErrHistoryChanged,
		},
	} {
		check := func(t *testing.T) {
			near, far := net.Pipe()
			go c.node.serve(far)
			conn, _ := newConn("node", near)
			dialer := testutil.Value(NewDialer(nil, "", "", nil))
			defer dialer.Close()
			testutil.Must(t, dialer.startLoops(conn))
			known := new(History)
			known.cluster.Store(new("a"))
			known.see(100)

			id, err := conn.identify(t.Context(), known)
			if got := errors.Join(err, id.change); !errors.Is(got, c.want) {
				t.Errorf("got %v, want %v", got, c.want)
			}
		}
		t.Run(name, func(t *testing.T) { onFakeClock(t, check) })
	}
}

// onFakeClock is synctest.Test, whose bubble can share no pooled call with other tests.
func onFakeClock(t *testing.T, test func(*testing.T)) {
	emptyPool := func() { callPool = sync.Pool{New: callPool.New} }
	emptyPool()
	defer emptyPool()
	synctest.Test(t, test)
}
