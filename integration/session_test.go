package integration

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
	"kvd/proto/doozer/streampb"
)

// openSession checks in, without waiting for the held reply, and sets the
// ephemeral file /owned/NAME. Only that shows whether a session has ever
// expired, as the next checkin brings the session itself back.
func openSession(t *testing.T, conn *doozertest.Client, name string) (checkin *doozertest.Call) {
	t.Helper()
	checkin = conn.Checkin(name, 0)
	owned := &streampb.Request{Path: new("/owned/" + name), Cas: new(int64(0))}
	if _, err := conn.Send(streampb.Request_ESET, owned).Next(patiently(t)); err != nil {
		t.Fatal(err)
	}
	return checkin
}

// keepSession checks in after each reply, as doozer's clients do, until the test ends.
func keepSession(t *testing.T, n *harness.Node, name string) {
	t.Helper()
	conn := n.Doozer()
	ended := make(chan struct{})
	checkin := openSession(t, conn, name)
	t.Cleanup(func() { <-ended })
	go func() {
		defer close(ended)
		for {
			_, err := checkin.Next(t.Context())
			_, refused := errors.AsType[*doozertest.Error](err)
			if err != nil && !refused {
				return
			}
			checkin = conn.Checkin(name, doozertest.Clobber)
		}
	}()
}

func sessionLives(t *testing.T, conn *doozertest.Client, name string) bool {
	t.Helper()
	_, cas, err := conn.Get(patiently(t), "/owned/"+name)
	testutil.Must(t, err)
	return cas != 0
}

func awaitExpiry(t *testing.T, conn *doozertest.Client, name string) {
	t.Helper()
	testutil.Retry(t, "session "+name+" to expire", func() error {
		if sessionLives(t, conn, name) {
			return errors.New("it lives")
		}
		return nil
	})
}

func sessionDeadline(t *testing.T, conn *doozertest.Client, name string) time.Time {
	t.Helper()
	text, _, err := conn.Get(patiently(t), "/session/"+name)
	nanos, parseErr := strconv.ParseInt(text, 10, 64)
	testutil.Must(t, errors.Join(err, parseErr))
	return time.Unix(0, nanos)
}

// The expiry of a session that began later proves that the others were due too.
func TestSessionOutlivesTheLeader(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Options{})
	ctx := patiently(t)
	leader := c.Leader()
	follower := c.Follower()
	keepSession(t, follower, "staying")
	moving, err := c.Client(leader, follower).NewSession(ctx)
	if err == nil {
		_, err = moving.Set(ctx, "/owned/moving", 0, nil)
	}
	testutil.Must(t, err)
	leader.Kill()

	conn := follower.Doozer()
	openSession(t, conn, "silent")
	awaitExpiry(t, conn, "silent")
	for _, name := range []string{"staying", "moving"} {
		if !sessionLives(t, conn, name) {
			t.Errorf("session %s expired", name)
		}
	}
	if err := moving.Err(); err != nil {
		t.Errorf("the Go client gave its session up: %v", err)
	}
}

func TestStalledLeaderExpiresNoLiveSession(t *testing.T) {
	t.Parallel()
	pause := func(n *harness.Node) func() {
		n.Pause()
		return n.Resume
	}
	for name, stall := range map[string]struct {
		nodes int
		begin func(leader *harness.Node) (end func())
	}{
		"paused and replaced": {3, pause},
		"paused":              {1, pause},
		"frozen disk": {1, func(n *harness.Node) func() {
			n.Failpoint("log/before-write=stall")
			return func() { n.Failpoint("log/before-write=off") }
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, harness.Options{Nodes: stall.nodes})
			leader := c.Leader()
			home := append(c.Others(leader), leader)[0]
			conn := home.Doozer()
			keepSession(t, home, "live")
			openSession(t, conn, "silent")
			deadline := sessionDeadline(t, conn, "silent")

			end := stall.begin(leader)
			time.Sleep(time.Until(deadline) + time.Second)
			end()
			conn = leader.Doozer()
			awaitExpiry(t, conn, "silent")
			if !sessionLives(t, conn, "live") {
				t.Error("the live session expired")
			}
		})
	}
}

// A new leader gives every session a grace period. Each term here is shorter than that.
func TestRepeatedElectionsDoNotKeepADeadSessionAlive(t *testing.T) {
	t.Parallel()
	const termLength = time.Second
	c := harness.Start(t, harness.Options{})
	openSession(t, c.Nodes[0].Doozer(), "dead")
	giveUp := time.Now().Add(testutil.Patience)
	for elections := 0; ; elections++ {
		leader := c.Leader()
		time.Sleep(termLength)
		if !sessionLives(t, leader.Doozer(), "dead") {
			t.Logf("it expired after %d elections", elections)
			return
		}
		if time.Now().After(giveUp) {
			t.Fatalf("it lives after %d elections", elections)
		}
		leader.Stop()
		leader.Start()
	}
}
