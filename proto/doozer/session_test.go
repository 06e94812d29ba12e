package doozer

import (
	"testing"
	"time"

	"kvd/proto/wire"
	"kvd/service"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

func TestOnlyAStreamingWriteMakesASession(t *testing.T) {
	t.Parallel()
	svc := servicetest.Start(t, func(cfg *service.Config) { cfg.Lease = 300 * time.Millisecond })
	n := serve(t, svc, auth.Open(), wire.Limits{})
	old := n.v08().Script(`
		verb:SET path:"/session/alice" rev:0 value:"42"  => rev:$alice
		verb:SET path:"/lock/job" rev:0 value:"alice"    => rev:$job
		verb:SET path:"/session/bob" rev:0 value:"token" => rev:...
		verb:SET path:"/lock/report" rev:0 value:"bob"   => rev:$report
		tag:1 verb:DEL path:"/session/bob" rev:-1        => tag:1
		verb:SET path:"/lock/carol" rev:0 value:"carol"  => rev:...`)

	// This deadline is later than alice's number, so it would be the last to expire.
	n.streaming().Script(`
		tag:1 verb:SET path:"/session/carol" cas:0 value:"43" => tag:1 flags:3 cas:$carol`)
	old.Script(`
		verb:WAIT path:"/lock/*" rev:$carol => flags:8 rev:$freed path:/lock/carol value:
		verb:GET path:"/session/alice"      => rev:$alice value:42
		verb:GET path:"/lock/job"           => rev:$job value:alice
		verb:GET path:"/lock/report"        => rev:$report value:bob`)
}
