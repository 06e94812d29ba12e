package obig

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"kvd/internal/testutil"
	"kvd/proto/obig/textframe"
	"kvd/proto/wire"
	"kvd/proto/wire/wiretest"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

// each sends a request for each of the names, which replaces its "%", and returns the
// numbers in the replies. A request that starts with "&" is one that waits, and
// its reply is not read.
func (c *textClient) each(names []string, request string) (numbers []string) {
	c.T.Helper()
	request, waits := strings.CutPrefix(request, "&")
	id := map[bool]string{false: "each", true: "waits"}[waits]
	var frames []byte
	for _, name := range names {
		elements := words(strings.ReplaceAll(request, "%", name))
		frames = textframe.AppendElements(textframe.AppendID(frames, id), elements...)
	}
	c.SendBytes(frames)
	for i := 0; i < len(names) && !waits; i++ {
		reply := c.receive(id)
		if reply.Kind == textframe.Error {
			c.T.Fatalf("%.40s: got %s", request, reply)
		}
		numbers = append(numbers, fmt.Sprint(reply.Number))
	}
	return numbers
}

func count(n int) (numbers []string) {
	for i := range n {
		numbers = append(numbers, fmt.Sprint(i))
	}
	return numbers
}

func liveHeap() int {
	runtime.GC()
	runtime.GC() // the second empties the pools of buffers
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// stockGoroutines has n goroutines run at once. The runtime keeps their descriptors
// on the heap for reuse, so later bursts add none.
func stockGoroutines(n int) {
	var started, ended sync.WaitGroup
	started.Add(n)
	for range n {
		ended.Go(func() {
			started.Done()
			started.Wait()
		})
	}
	ended.Wait()
}

func heldBytes(t *testing.T, registry *prometheus.Registry) int {
	families, err := registry.Gather()
	testutil.Must(t, err)
	for _, family := range families {
		for _, metric := range family.Metric {
			if family.GetName() == "kvd_connection_buffer_bytes" && metric.Label[0].GetValue() == "held" {
				return int(metric.Gauge.GetValue())
			}
		}
	}
	t.Fatal("no metric for the held pool")
	return 0
}

// The test is not parallel, since it measures the heap of the whole process.
func TestWhatAClientHoldsIsChargedInFull(t *testing.T) {
	const n = 1000
	registry := prometheus.NewRegistry()
	cfg := wire.Config{Metrics: registry}
	c := dialText(t, wiretest.Serve(t, cfg, New(servicetest.Start(t), auth.Open())))
	h := c.handle("KSREGISTER ks")
	numbers := count(n)
	c.each(numbers, "NOTIFY "+h+" warm-up%") // grows the buffers that any burst needs
	stockGoroutines(2 * n)

	heapSoFar := liveHeap()
	heldSoFar := heldBytes(t, registry)
	measure := func(what string, hold func()) {
		hold()
		heap := liveHeap() - heapSoFar
		held := heldBytes(t, registry) - heldSoFar
		heapSoFar += heap
		heldSoFar += held
		t.Logf("%s: takes %d bytes, is charged %d", what, heap/n, held/n)
		// The pool lends in units of 32 KiB, and the node's own buffers vary.
		const slack = 80 << 10
		if heap > held+slack || held > 3*heap+slack {
			t.Errorf("%s: takes %d bytes, but is charged %d", what, heap/n, held/n)
		}
	}
	var spaces, txns []string
	ask := func(what string, names *[]string, request string) {
		measure(what, func() {
			c.each(*names, request)
			if request[0] == '&' {
				c.each(*names, "TXID %") // answered once the request waits
			}
		})
	}
	measure("a keyspace handle", func() { spaces = c.each(numbers, "KSREGISTER ks") })
	ask("a handle's first subscription", &spaces, "LISTEN % topic%")
	ask("a subscription", &numbers, "LISTENP "+h+" prefix%")
	measure("an empty transaction", func() { c.each(spaces, "BEGIN %") })
	measure("a transaction with a snapshot and a write", func() {
		txns = c.each(numbers, "BEGIN "+h+" RR")
		c.each(txns, "KEXIST % t k")
		c.each(txns, "SPUT % t 1 k 1 c v nil")
	})
	ask("its first topic", &txns, "NOTIFY % topic")
	ask("its first watch", &txns, "KWATCH % t k")
	ask("its first lock", &txns, "LOCK % 0 own%")
	ask("its next 8 locks", &txns, "LOCK % 0 a% b% c% d% e% f% g% h%")
	ask("its AWAIT", &txns, "&AWAIT %")
	tx := c.handle("BEGIN " + h)
	c.want("LOCK "+tx+" 0 hot", "+OK")
	ask("its wait for a lock", &txns, "&LOCK % 0 hot")
	measure("a nested transaction with a write", func() {
		c.each(c.each(txns, "BEGIN %"), "SPUT % t 1 k2 1 c v nil")
	})
	ask("a write that waits for it", &txns, "&SPUT % t 1 k 1 c v nil")
	ask("a small write", &numbers, "SPUT "+tx+" t 1 % 1 c v nil")
	ask("a write of 1,537 bytes", &numbers, "SPUT "+tx+" t 1 % 1 d "+strings.Repeat("v", 1537)+" nil")
	ask("a watch", &numbers, "KWATCH "+tx+" t %")
	ask("a topic", &numbers, "NOTIFY "+tx+" %")
	measure("half a level of nesting with a write, over many writes", func() {
		for i := range n / 2 {
			tx = c.handle("BEGIN " + tx)
			c.want(fmt.Sprintf("SPUT %s t 1 %d 1 c v nil", tx, i), "+OK")
		}
	})
	measure("a snapshot of the files", func() { c.each(numbers, "SNAP") })
	runtime.KeepAlive([][]string{numbers, spaces, txns})
}
