package integration

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"kvd/integration/internal/harness"
	"kvd/integration/internal/talk"
	"kvd/internal/testutil"
)

// BenchmarkOverload reports a node's peak memory under overload, and how long a
// normal client then needs for a connection, a write and a read on every port.
func BenchmarkOverload(b *testing.B) {
	for _, sent := range []int{1 << 10, 1 << 20} {
		b.Run(fmt.Sprint("sent=", sent), func(b *testing.B) {
			n := startSingleNode(b)
			overload(b, n, 1000, sent)
			time.Sleep(10 * time.Second) // several rounds of filling the buffers and evicting
			for b.Loop() {
				checkServes(b, n)
			}
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.Pid()))
			_, peak, _ := strings.Cut(string(status), "VmHWM:")
			var kib float64
			if _, scanErr := fmt.Sscan(peak, &kib); scanErr != nil {
				b.Fatal(err, scanErr)
			}
			b.ReportMetric(kib/1024, "peak-MiB")
			if kib > 1<<20 {
				b.Errorf("the node took %.0f MiB", kib/1024)
			}
		})
	}
}

// The node goes on writing meanwhile, at sizes that make it open new files.
func TestRunningOutOfFileDescriptorsIsSurvived(t *testing.T) {
	t.Parallel()
	const allowed = 300
	n := startSingleNode(t, harness.SmallSizes()...)
	early := talk.Text.Dial(t, n, talk.Login{})
	testutil.Must(t, unix.Prlimit(n.Pid(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: allowed, Max: allowed}, nil))
	var crowd []net.Conn
	for range allowed {
		for _, addr := range []string{n.DoozerAddr, n.HTTPAddr, n.PeerAddr} {
			crowd = append(crowd, dialPlain(t, addr))
		}
	}
	n.WaitLog("short of file descriptors")
	for i := range 100 {
		set := talk.Request{Verb: "SET", Path: fmt.Sprint("/f", i), Value: strings.Repeat("x", 8<<10)}
		if _, err := early.Do(set); err != nil {
			t.Fatalf("write %d: %v", i, err)
		}
	}
	for _, c := range crowd {
		c.Close()
	}
	testutil.Retry(t, "room for a connection", func() error {
		c, err := talk.Text.Connect(n, talk.Login{})
		if err == nil {
			c.Close()
		}
		return err
	})
	checkServes(t, n)
}
