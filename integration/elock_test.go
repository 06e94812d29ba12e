package integration

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"kvd/integration/internal/harness"
	"kvd/internal/testutil"
	"kvd/proto/doozer/doozertest"
	"kvd/proto/doozer/streampb"
)

const contendedLock = "/contended"

// A contender takes the lock once, under a session of its own.
type contender struct {
	conn *doozertest.Client
	name string
}

// acquire keeps the session alive while it waits, and no longer.
func (c contender) acquire(ctx context.Context) (token int64, err error) {
	checkin := func() *doozertest.Call {
		return c.conn.Checkin(c.name, doozertest.Clobber)
	}
	held := checkin()
	lock := c.conn.Send(streampb.Request_ELOCK, &streampb.Request{Path: new(contendedLock), Value: []byte(c.name)})
	waiting, stop := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	defer renewing.Wait()
	defer stop()
	renewing.Go(func() {
		for {
			if _, err := held.Next(waiting); err != nil {
				return
			}
			held = checkin()
		}
	})
	reply, err := lock.Next(ctx)
	return reply.GetCas(), err
}

func TestFiftyContendersTakeOneLockInTurn(t *testing.T) {
	t.Parallel()
	const contenders, expiringTurn = 50, 10
	c := harness.Start(t, harness.Options{})
	ctx := patiently(t)
	observer := c.Follower().Doozer()
	changes := observer.Watch("/**", mustSet(t, observer, "/begin", ""))

	var holders, lastToken, turns atomic.Int64
	var dropped sync.Map // the sessions that ended while they held the lock
	var running sync.WaitGroup
	for i := range contenders {
		me := contender{c.Nodes[i%len(c.Nodes)].Doozer(), fmt.Sprint("c", i)}
		running.Go(func() {
			token, err := me.acquire(ctx)
			if err != nil {
				t.Errorf("%s never got the lock: %v", me.name, err)
				return
			}
			together := holders.Add(1)
			earlier := lastToken.Swap(token)
			holder, cas, err := me.conn.Get(ctx, contendedLock)
			if together != 1 || earlier >= token || holder != me.name || cas != token {
				t.Errorf("%s has token %d after %d, with %d holders and the file %q at %d", me.name, token, earlier, together, holder, cas)
			}
			holders.Add(-1)
			turn := turns.Add(1)
			switch {
			case turn == expiringTurn:
				dropped.Store(me.name, true)
			case turn%3 == 0:
				dropped.Store(me.name, true)
				err = errors.Join(err, me.conn.Del(ctx, "/session/"+me.name, doozertest.Clobber))
			default:
				err = errors.Join(err, me.conn.Del(ctx, contendedLock, token))
			}
			if err != nil {
				t.Errorf("%s: %v", me.name, err)
			}
		})
	}
	running.Wait()

	events, err := eventsUpTo(t, changes, mustSet(t, observer, "/end", ""))
	testutil.Must(t, err)
	holder, grants := "", 0
	for i, e := range events {
		switch {
		case e.Path != contendedLock:
		case e.Value != "" && holder != "":
			t.Errorf("%s got the lock at %d while %s held it", e.Value, e.Rev, holder)
		case e.Value != "":
			holder = e.Value
			grants = grants + 1
		default:
			before := events[i-1]
			if _, ok := dropped.Load(holder); ok && (before.Path != "/session/"+holder || before.Value != "" || before.Rev != e.Rev-1) {
				t.Errorf("the lock of %s went at %d, after %+v instead of its session", holder, e.Rev, before)
			}
			holder = ""
		}
	}
	if grants != contenders || holder != "" {
		t.Errorf("%d grants, and %q holds the lock", grants, holder)
	}
}
