package integration

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"kvd/integration/internal/harness"
	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
	"kvd/proto/doozer/streampb"
	"kvd/proto/obig/obigclient"
)

func dialObigText(t *testing.T, n *harness.Node) *obigclient.Conn {
	t.Helper()
	dialer, err := obigclient.NewDialer([]string{n.ObigAddr}, "", "", nil)
	testutil.Must(t, err)
	t.Cleanup(dialer.Close)
	conn, err := dialer.Dial(patiently(t), 0)
	testutil.Must(t, err)
	return conn
}

func sendObigText(conn *obigclient.Conn, words ...string) *obigclient.Call {
	return conn.Start(obigclient.Write, obigclient.AppendTexts(nil, words)...)
}

func awaitLeaderless(t *testing.T, n *harness.Node) {
	t.Helper()
	testutil.Retry(t, n.Name+" to lose its leader", func() error {
		status, err := n.Status()
		if status.Leader != "" {
			return fmt.Errorf("it names %s", status.Leader)
		}
		return err
	})
}

func TestDeposedLeaderServesNoStaleRead(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{Proxied: true})
	ctx := patiently(t)
	for _, paused := range []bool{true, false} {
		old := c.Leader()
		files := old.Doozer()
		text := dialObigText(t, old)
		mustSet(t, files, "/file", "stale")
		if paused {
			old.Pause()
		}
		// Paused or not, the old leader cannot hear of the new one, and must step down by itself.
		c.Net.Isolate(old)
		mustSet(t, c.Leader(c.Others(old)...).Doozer(), "/file", "fresh")

		fileRead := files.Send(streampb.Request_GET, &streampb.Request{Path: new("/file")})
		textRead := sendObigText(text, "GET", "/file")
		old.Resume()
		awaitLeaderless(t, old)
		c.Net.Heal()

		if file, err := fileRead.Next(ctx); string(file.GetValue()) != "fresh" && !errors.Is(err, kverr.ErrUnavailable) {
			t.Errorf("paused=%v: doozer read %v, %v", paused, file, err)
		}
		if reply, err := textRead.Wait(ctx); !errors.Is(err, kverr.ErrUnavailable) && (err != nil || string(reply.Elements[1]) != "fresh") {
			t.Errorf("paused=%v: obigstore read %q, %v", paused, reply.Elements, err)
		}
	}
}

func TestWithoutAQuorumRequestsFailTruthfullyAndThenResume(t *testing.T) {
	t.Parallel()
	const allowance = 2 * time.Second // for a busy machine
	c := harness.Start(t, harness.Options{})
	ctx := patiently(t)
	lone := c.Leader()
	files := lone.Doozer()
	text := dialObigText(t, lone)
	stream := files.Watch("/never", 0)
	mustSet(t, files, "/before", "x")

	var requests []func()
	expect := func(what string, want error, wait func() error) {
		began := time.Now()
		requests = append(requests, func() {
			if err := wait(); !errors.Is(err, want) || time.Since(began) > limits.QuorumWait+allowance {
				t.Errorf("%s: got %v after %v, want %v", what, err, time.Since(began), want)
			}
		})
	}
	viaDoozer := func(call *doozertest.Call) func() error {
		return func() error {
			_, err := call.Next(ctx)
			return err
		}
	}
	viaText := func(words ...string) func() error {
		call := sendObigText(text, words...)
		return func() error {
			_, err := call.Wait(ctx)
			return err
		}
	}
	set := func(path string) func() error {
		return viaDoozer(files.Send(streampb.Request_SET, &streampb.Request{Path: &path, Cas: new(int64(doozertest.Clobber))}))
	}

	// These reach the leader while it still leads, and nobody else's disk.
	for _, n := range c.Others(lone) {
		n.Failpoint("log/before-write=stall")
	}
	expect("a doozer write in the log", kverr.ErrUnknown, set("/logged"))
	c.Others(lone)[0].WaitLog("failpoint hit: log/before-write")
	expect("an obigstore write on its way there", obigclient.Code(504), viaText("SET", "/handed-over", "-1", "x"))
	testutil.Must(t, viaText("GET", "/before")())
	for _, n := range c.Others(lone) {
		n.Kill()
	}
	awaitLeaderless(t, lone)

	expect("a watch", kverr.ErrUnavailable, viaDoozer(stream))
	expect("a doozer write", kverr.ErrUnavailable, set("/refused/doozer"))
	expect("an obigstore write", obigclient.Code(503), viaText("SET", "/refused/text", "-1", "x"))
	expect("a doozer read", kverr.ErrUnavailable, viaDoozer(files.Send(streampb.Request_GET, &streampb.Request{Path: new("/before")})))
	expect("an obigstore read", obigclient.Code(503), viaText("GET", "/before"))
	for _, wait := range requests {
		wait()
	}

	c.StartAll()
	mustSet(t, files, "/after", "x")
	if err := viaText("SET", "/after", "-1", "y")(); err != nil {
		t.Error(err)
	}
	if refused := walkFiles(t, files, "/refused/*"); len(refused) > 0 {
		t.Errorf("refused writes happened: %v", refused)
	}
}
