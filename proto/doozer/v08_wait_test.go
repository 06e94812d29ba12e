package doozer

import (
	"fmt"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
	"kvd/store"
	"kvd/store/tree"
)

func TestV08WaitAtTheCurrentRevisionSkipsAnOldWrite(t *testing.T) {
	t.Parallel()
	svc := servicetest.Start(t, func(cfg *service.Config) {
		cfg.Lease = 300 * time.Millisecond // which sets the pace of housekeeping
		cfg.TickDelay = 50 * time.Millisecond
	})
	written := servicetest.Set(t, svc, "/cfg", "old")
	testutil.Eventually(t, "a tick", func() bool { return svc.Status().Rev > written })
	n := serve(t, svc, auth.Open(), wire.Limits{})
	waiter := n.v08().Script(`
		verb:REV => rev:$now
		verb:WAIT path:"/cfg" rev:$now`)
	n.v08().Ask(`verb:SET path:"/cfg" rev:-1 value:"new"`, "rev:$new")
	waiter.Expect("flags:4 rev:$new path:/cfg value:new")
}

func TestV08WaitsOutliveAShortLossOfQuorum(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 2, func(cfg *service.Config) {
		cfg.Node.QuorumWait = 300 * time.Millisecond
	})
	n := serve(t, c.Nodes[0], auth.Open(), wire.Limits{})
	n.vars["next"] = fmt.Sprint(c.Nodes[0].Status().Rev + 1)
	n.vars["later"] = fmt.Sprint(c.Nodes[0].Status().Rev + 2)
	const wait, read = `verb:WAIT path:"/q" rev:$next`, `verb:STAT path:"/none" rev:$later`
	waitBefore, readBefore := n.v08().Send(wait), n.v08().Send(read)
	watch := n.streaming().Script(`
		tag:1 verb:WATCH path:"/q"
		tag:2 verb:GET path:"/q" => tag:2 flags:3 cas:0 value:`)

	c.Stop(1)
	watch.Expect("tag:1 flags:3 err_code:OTHER err_detail:unavailable...")
	const refusal = "err_code:OTHER err_detail:unavailable..."
	waitDuring := n.v08().Send(wait).Ask(`verb:REV`, refusal)
	readDuring := n.v08().Send(read).Ask(`verb:REV`, refusal)

	c.Restart(1)
	testutil.Retry(t, "a write", func() error {
		_, err := service.Await(t.Context(), func(done func(store.Revision, error)) {
			op := servicetest.SetOp("/q", "after")
			servicetest.Writer(c.Nodes[0]).Write([]tree.Op{op, op}, done)
		})
		return err
	})
	waitBefore.Expect("flags:4 rev:$q path:/q value:after")
	waitDuring.Expect("flags:4 rev:$q path:/q value:after")
	readBefore.Expect("rev:0 len:0")
	readDuring.Expect("rev:0 len:0")
}

func TestV08WaitsCloseTheConnectionAfterALongLossOfQuorum(t *testing.T) {
	t.Parallel()
	n := serve(t, withoutQuorum(t), auth.Open(), wire.Limits{})
	n.v08().Send(`verb:WAIT path:"/q" rev:1000`).ExpectClosed()
	n.v08().Send(`verb:GET path:"/q" rev:1000`).ExpectClosed()
}
