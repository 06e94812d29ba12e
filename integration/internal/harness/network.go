package harness

import (
	"encoding/binary"
	"encoding/json"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"testing"
	"time"
)

// Network stands between the nodes of a cluster: each node's peers call a proxy
// in front of it, which learns the caller's name from its greeting.
type Network struct {
	t    testing.TB
	work sync.WaitGroup

	mu      sync.Mutex
	faults  map[route]Fault
	busy    map[route]time.Time // when each route has carried what it was given
	changed chan struct{}       // closed and replaced when faults change
}

type route struct{ from, to string }

// Fault is what happens to the bytes that one node sends to another.
type Fault struct {
	// Cut holds the bytes back, as TCP does during a partition. They arrive when the
	// cut ends, unless either node has closed the connection by then.
	Cut bool
	// CutCalls is like Cut, but only for the connections that the sender opened, as
	// with a firewall.
	CutCalls bool
	Delay    time.Duration
	// Rate is the bytes a second that all the sender's connections share, or 0 for no limit.
	Rate int
	// Drop is the chance that a piece is lost, and its connection with it.
	Drop float64
}

func newNetwork(t testing.TB) *Network {
	n := &Network{
		t:       t,
		faults:  map[route]Fault{},
		busy:    map[route]time.Time{},
		changed: make(chan struct{}),
	}
	t.Cleanup(n.work.Wait)
	return n
}

// Set replaces the fault in one direction.
func (n *Network) Set(from, to *Node, f Fault) {
	n.change(func() { n.faults[route{from.Name, to.Name}] = f })
}

// Isolate cuts a node off from the others, in both directions.
func (n *Network) Isolate(node *Node) {
	for _, other := range node.cluster.Others(node) {
		n.Set(node, other, Fault{Cut: true})
		n.Set(other, node, Fault{Cut: true})
	}
}

// SetAll replaces the fault on every link between the nodes.
func (n *Network) SetAll(nodes []*Node, f Fault) {
	for _, from := range nodes {
		for _, to := range nodes {
			n.Set(from, to, f)
		}
	}
}

// Heal ends every fault.
func (n *Network) Heal() { n.change(func() { clear(n.faults) }) }

func (n *Network) change(edit func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	edit()
	close(n.changed)
	n.changed = make(chan struct{})
}

func (n *Network) fault(r route) (Fault, <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.faults[r], n.changed
}

// proxy accepts the calls for the named node at front, and passes them on to back.
func (n *Network) proxy(name, front, back string) {
	listener, err := net.Listen("tcp", front)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { listener.Close() })
	n.work.Go(func() {
		for {
			caller, err := listener.Accept()
			if err != nil {
				return
			}
			n.work.Go(func() { n.link(caller, name, back) })
		}
	})
}

// link joins a caller to the node behind a proxy, until either hangs up.
func (n *Network) link(caller net.Conn, name, addr string) {
	defer caller.Close()
	from, greeting, err := readGreeting(caller)
	if err != nil {
		return
	}
	callee, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	hangUp := func() {
		caller.Close()
		callee.Close()
	}
	n.work.Go(func() {
		defer hangUp()
		n.carry(route{name, from}, false, callee, caller)
	})
	defer hangUp()
	n.carry(route{from, name}, true, io.MultiReader(strings.NewReader(greeting), caller), callee)
}

// readGreeting reads a peer's first frame. It returns the name of the peer, and the
// frame itself for passing on.
func readGreeting(caller io.Reader) (name, raw string, err error) {
	var seen strings.Builder
	caller = io.TeeReader(caller, &seen)
	var head [5]byte
	if _, err := io.ReadFull(caller, head[:]); err != nil {
		return "", "", err
	}
	payload, err := io.ReadAll(io.LimitReader(caller, int64(binary.BigEndian.Uint32(head[1:]))))
	if err != nil {
		return "", "", err
	}
	var greeting struct{ From string }
	err = json.Unmarshal(payload, &greeting)
	name, _, _ = strings.Cut(greeting.From, "/")
	return name, seen.String(), err
}

// carry copies one direction of a connection. dialled says whether the sender opened
// it. A cut holds back the end of the stream as well as its bytes.
func (n *Network) carry(r route, dialled bool, from io.Reader, to io.Writer) {
	buffer := make([]byte, 32<<10)
	for {
		size, readErr := from.Read(buffer)
		f, changed := n.fault(r)
		for f.Cut || (f.CutCalls && dialled) {
			select {
			case <-changed:
				f, changed = n.fault(r)
			case <-n.t.Context().Done():
				return
			}
		}
		time.Sleep(f.Delay + n.queue(r, size, f.Rate))
		if rand.Float64() < f.Drop {
			return
		}
		if _, err := to.Write(buffer[:size]); err != nil || readErr != nil {
			return
		}
	}
}

// queue puts size bytes behind those that wait for a route, and returns how long they take.
func (n *Network) queue(r route, size, rate int) time.Duration {
	if rate == 0 {
		return 0
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	wait := max(0, time.Until(n.busy[r])) + time.Duration(size)*time.Second/time.Duration(rate)
	n.busy[r] = time.Now().Add(wait)
	return wait
}
