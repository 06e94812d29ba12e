package doozer

import (
	"os"
	"path/filepath"
	"testing"

	"kvd/internal/testutil"
	"kvd/proto/wire"
	"kvd/service/auth"
	"kvd/service/servicetest"
)

const denied = "err_code:OTHER err_detail:permission denied"

func TestSecrets(t *testing.T) {
	t.Parallel()
	backend := servicetest.Start(t)
	with := func(cfg auth.Config) *node {
		roles, err := auth.Load(cfg)
		if err != nil {
			t.Fatal(err)
		}
		return serve(t, backend, roles, wire.Limits{})
	}
	with(auth.Config{}).v08().Script(`
		tag:1 verb:ACCESS     => tag:1
		verb:ACCESS value:"x" => ` + denied + `
		tag:1 verb:NOP        => tag:1`)
	with(auth.Config{RWSecret: "w"}).v08().Script(`
		verb:GET path:"/a" => rev:0 value:
		tag:1 verb:ACCESS  => tag:1
		verb:NOP           => ` + denied)
	both := with(auth.Config{RWSecret: "w", ROSecret: "r"})
	both.v08().Script(`verb:SELF value:"kvd.cluster" => value:n1`)
	both.v08().Script(`
		verb:REV                    => rev:...
		verb:SELF                   => value:n1
		verb:GET                    => ` + denied + `
		verb:ACCESS                 => ` + denied + `
		tag:1 verb:ACCESS value:"r" => tag:1
		verb:GET                    => err_code:MISSING_ARG
		verb:SET                    => ` + denied + `
		tag:1 verb:ACCESS value:"w" => tag:1
		tag:1 verb:ACCESS value:"r" => tag:1
		tag:1 verb:NOP              => tag:1`)
	both.streaming().Send(`tag:1 verb:NOOP`, `tag:2 verb:ACCESS value:"w"`, `tag:3 verb:NOOP`).
		Expect("tag:1 flags:3 "+denied, "tag:2 flags:3", "tag:3 flags:3")
}

func TestRemovingARoleEndsItsWatch(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "roles")
	save := func(name string) {
		if err := os.WriteFile(path, []byte(`[{"role":"`+name+`","password":"r","perms":["Read_only"]}]`), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	save("reader")
	roles, err := auth.Load(auth.Config{File: path, RWSecret: "w"})
	if err != nil {
		t.Fatal(err)
	}
	n := serve(t, servicetest.Start(t), roles, wire.Limits{})
	reader := n.streaming().Script(`
		tag:1 verb:ACCESS value:"r" => tag:1 flags:3
		tag:2 verb:WATCH path:"/a"
		tag:1 verb:GET path:"/a"    => tag:1 flags:3 cas:0 value:`)
	save("other")
	if err := roles.Reload(); err != nil {
		t.Fatal(err)
	}
	n.v08().Script(`
		tag:1 verb:ACCESS value:"w" => tag:1
		verb:SET path:"/a" rev:0    => rev:...`)
	reader.Expect("tag:2 flags:3 " + denied)
}

func TestOnlyClientsWithoutRightsGiveWayToNewConnections(t *testing.T) {
	t.Parallel()
	backend := servicetest.Start(t)
	roles := testutil.Value(auth.Load(auth.Config{RWSecret: "w", ROSecret: "r"}))
	closed := serve(t, backend, roles, wire.Limits{Connections: 2})
	member := closed.v08().Script(`tag:1 verb:ACCESS value:"r" => tag:1`)
	stranger := closed.v08().Script(`
		verb:REV           => rev:...
		verb:GET path:"/a" => ` + denied)
	closed.v08().Script(`verb:REV => rev:...`)
	stranger.ExpectClosed()
	member.Script(`verb:REV => rev:...`)

	// Without roles everyone has rights, and any request shows that.
	open := serve(t, backend, auth.Open(), wire.Limits{Connections: 3})
	asked := open.v08().Script(`verb:REV => rev:...`)
	read := open.v08().Script(`verb:GET path:"/a" => rev:0 value:`)
	silent := open.v08()
	open.v08().Script(`verb:REV => rev:...`)
	silent.ExpectClosed()
	asked.Script(`verb:REV => rev:...`)
	read.Script(`verb:REV => rev:...`)
}
