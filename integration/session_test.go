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
	conn, ended := n.Doozer(), make(chan struct{})
	checkin := openSession(t, conn, name)
	t.Cleanup(func() { <-ended })
	go func() {
		defer close(ended)
		for refusal := new(doozertest.Error); ; {
			if _, err := checkin.Next(t.Context()); err != nil && !errors.As(err, &refusal) {
				return
			}
			checkin = conn.Checkin(name, doozertest.Clobber)
		}
	}()
}

func sessionLives(t *testing.T, conn *doozertest.Client, name string) bool {
	t.Helper()
	_, cas, err := conn.Get(patiently(t), "/owned/"+name)
	if err != nil {
		t.Fatal(err)
	}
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
	if err := errors.Join(err, parseErr); err != nil {
		t.Fatal(err)
	}
	return time.Unix(0, nanos)
}

// The expiry of a session that began later proves that the others were due too.
func TestSessionOutlivesTheLeader(t *testing.T) {
	t.Parallel()
	c, ctx := harness.Start(t, harness.Options{}), patiently(t)
	leader, follower := c.Leader(), c.Follower()
	keepSession(t, follower, "staying")
	moving, err := c.Client(leader, follower).NewSession(ctx)
	if err == nil {
		_, err = moving.Set(ctx, "/owned/moving", 0, nil)
	}
	if err != nil {
		t.Fatal(err)
	}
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
	pause := func(n *harness.Node) func() { n.Pause(); return n.Resume }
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

// No leader here lasts as long as the grace that a new one gives.
func TestRepeatedElectionsDoNotKeepADeadSessionAlive(t *testing.T) {
	t.Parallel()
	const reign = time.Second
	c := harness.Start(t, harness.Options{})
	openSession(t, c.Nodes[0].Doozer(), "dead")
	for elections, giveUp := 0, time.Now().Add(testutil.Patience); ; elections++ {
		leader := c.Leader()
		time.Sleep(reign)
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
