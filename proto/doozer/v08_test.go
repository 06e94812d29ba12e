package doozer

import (
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

func TestV08Files(t *testing.T) {
	t.Parallel()
	start(t).v08().Script(`
		verb:SET path:"/d/f" rev:0 value:"x"          => rev:$one
		tag:0 verb:SET path:"/d/f" rev:0              => tag:0 err_code:REV_MISMATCH
		verb:SET path:"/d/f" rev:-2                   => err_code:REV_MISMATCH
		verb:SET path:"/d/f" rev:4611686018427387904  => rev:$two
		verb:GET path:"/d/f"                          => rev:$two value:
		verb:GET path:"/d/f" rev:$one                 => rev:$one value:x
		verb:GET path:"/d/f" rev:0                    => rev:0 value:
		verb:GET path:""                              => rev:0 value:
		verb:GET path:"xd/f"                          => rev:0 value:
		verb:GET path:"/d"                            => err_code:ISDIR
		verb:STAT                                     => rev:0 len:0
		verb:STAT path:"/d"                           => rev:-2 len:1
		verb:GETDIR path:"/d" offset:0                => path:f
		verb:GETDIR path:"/d" offset:1                => err_code:RANGE
		verb:GETDIR path:"/d" offset:-1               => err_code:RANGE
		verb:GETDIR path:"/d/f" offset:-1             => err_code:NOTDIR
		verb:GETDIR path:"/e" offset:-1               => err_code:NOENT
		verb:GETDIR path:"/d/" offset:0               => err_code:NOENT
		verb:GETDIR path:"/d"                         => err_code:MISSING_ARG
		verb:WALK path:"/d/*" offset:0 rev:$one       => flags:4 rev:$one path:/d/f value:x
		verb:WALK path:"/d/*" offset:2147483647       => err_code:RANGE
		verb:DEL path:"/d_f" rev:-1                   => err_code:BAD_PATH
		tag:1 verb:DEL path:"/d/f" rev:$two           => tag:1
		verb:WAIT path:"/d/*" rev:$two                => flags:4 rev:$two path:/d/f value:
		verb:SELF                                     => value:n1
		tag:3                                         => tag:3 err_code:UNKNOWN_VERB`)
}

func TestV08WaitsForTheFuture(t *testing.T) {
	t.Parallel()
	n := start(t)
	n.fill(nil, "/f")
	writer := n.v08().Script(`verb:REV => rev:$now`)
	now, _ := strconv.Atoi(n.vars["now"])
	n.vars["next"] = strconv.Itoa(now + 1)
	reader := n.v08().Script(`
		tag:1 verb:GET path:"/f" rev:$next
		tag:1 verb:REV => tag:1 rev:$now`)
	waiter := n.v08().Send(`verb:WAIT path:"/*" rev:$next`)
	writer.Script(`
		tag:1 verb:DEL path:"/f" rev:-1 => tag:1
		verb:SET path:"/f" rev:0        => rev:...`)
	reader.Expect("tag:1 rev:0 value:")
	waiter.Expect("flags:8 rev:$next path:/f value:")
}

func TestV08ReadJustAheadOfAnIdleStoreReturns(t *testing.T) {
	t.Parallel()
	p := start(t).v08().Script(`verb:REV => rev:$now`)
	now, _ := strconv.Atoi(p.Vars["now"])
	p.Script(fmt.Sprintf(`verb:STAT path:"/none" rev:%d => rev:0 len:0`, now+1))
}

// withoutQuorum returns a node that has lost its only peer, and so its leader.
func withoutQuorum(t *testing.T) *service.Service {
	c := servicetest.NewCluster(t, 2, func(cfg *service.Config) {
		cfg.Node.QuorumWait = 300 * time.Millisecond
		cfg.OutageWait = 50 * time.Millisecond
	})
	c.Stop(1)
	testutil.Eventually(t, "the loss of the leader", func() bool { return c.Nodes[0].Status().Leader == "" })
	return c.Nodes[0]
}

// withStalledDisk returns a leader whose next append to its log does not return.
func withStalledDisk(t *testing.T) *service.Service {
	var stalled atomic.Bool
	svc := servicetest.Start(t, func(cfg *service.Config) {
		cfg.Node.QuorumWait = time.Second
		cfg.Node.OnSync = func(string, time.Duration) {
			if stalled.Load() {
				<-t.Context().Done()
			}
		}
	})
	stalled.Store(true)
	return svc
}

func TestWritesThatTheClusterCannotDecide(t *testing.T) {
	t.Parallel()
	for err, failingNode := range map[error]func(*testing.T) *service.Service{
		kverr.ErrUnavailable: withoutQuorum,
		kverr.ErrUnknown:     withStalledDisk,
	} {
		// Each write gets a node of its own, since it would hold up the next.
		fresh := func(t *testing.T) *node {
			t.Parallel()
			return serve(t, failingNode(t), auth.Open(), wire.Limits{})
		}
		t.Run(fmt.Sprint(err, " in the streaming dialect"), func(t *testing.T) {
			fresh(t).streaming().Script(fmt.Sprintf(`tag:1 verb:NOOP => tag:1 flags:3 err_code:OTHER err_detail:%v...`, err))
		})
		for _, write := range []string{`verb:NOP`, `verb:SET path:"/a" rev:0`, `verb:DEL path:"/a" rev:0`} {
			t.Run(fmt.Sprint(err, " ", write), func(t *testing.T) {
				fresh(t).v08().Send(`verb:SELF`, write).Expect("value:n1").ExpectClosed()
			})
		}
	}
}

func TestFullStoreAndLostHistory(t *testing.T) {
	t.Parallel()
	svc := servicetest.Start(t, func(cfg *service.Config) {
		cfg.Node.Quota = 1
		cfg.History = 1
		cfg.Lease = 300 * time.Millisecond // which sets the pace of trimming
	})
	testutil.Eventually(t, "the history to be trimmed", func() bool { return svc.Status().Horizon > 1 })
	serve(t, svc, auth.Open(), wire.Limits{}).v08().Script(`
		verb:SET path:"/a" rev:0           => err_code:OTHER err_detail:store full
		verb:GET path:"/a" rev:1           => err_code:TOO_LATE
		verb:WALK path:"/a" rev:0 offset:0 => err_code:TOO_LATE
		verb:WAIT path:"/a" rev:-1         => err_code:TOO_LATE`)
}
