package harness

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
)

// Ports are handed out in blocks, below the range that the kernel gives to
// outgoing connections. Listening on a block's first port claims it, so the
// others stay free while a node is down, even against another test run.
const (
	firstPort = 13000
	blockSize = 10
	blocks    = 1900
)

var nextBlock atomic.Int64

// Host returns the loopback address of this test run. The run has one of its own, unless
// the system offers only 127.0.0.1.
var Host = sync.OnceValue(func() string {
	host := fmt.Sprintf("127.%d.%d.1", 128+os.Getpid()/256%127, os.Getpid()%256)
	probe, err := net.Listen("tcp", host+":0")
	if err != nil {
		return "127.0.0.1"
	}
	probe.Close()
	return host
})

// Addrs reserves nine addresses until the test ends.
func Addrs(t testing.TB) (addrs []string) {
	t.Helper()
	addr := func(port int) string { return net.JoinHostPort(Host(), strconv.Itoa(port)) }
	for range blocks {
		block := nextBlock.Add(1) % blocks
		base := firstPort + blockSize*int(block)
		claim, err := net.Listen("tcp", addr(base))
		if err != nil {
			continue
		}
		t.Cleanup(func() { claim.Close() })
		for port := base + 1; port < base+blockSize; port++ {
			addrs = append(addrs, addr(port))
		}
		return addrs
	}
	t.Fatal("no block of ports is free")
	return nil
}
