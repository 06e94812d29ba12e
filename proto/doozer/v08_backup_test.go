package doozer

import "testing"

func TestV08ListsNoFileOfTheServerOutsideCtl(t *testing.T) {
	t.Parallel()
	n := start(t)
	n.v08().Script(`
		verb:SET path:"/e" rev:0 value:"1"     => rev:$e
		verb:STAT path:"/"                     => rev:-2 len:2
		verb:GETDIR path:"/" offset:0          => path:ctl
		verb:GETDIR path:"/" offset:1          => path:e
		verb:GETDIR path:"/" offset:2          => err_code:RANGE
		verb:WALK path:"/*" offset:0           => flags:4 rev:$e path:/e value:1
		verb:WALK path:"/*" offset:1           => err_code:RANGE
		verb:WALK path:"/**/slot/*" offset:0   => err_code:RANGE
		verb:WAIT path:"/*" rev:1              => flags:4 rev:$e path:/e value:1

		verb:GET path:"/ping"                  => rev:$ping value:pong
		verb:WAIT path:"/ping" rev:1           => flags:4 rev:$ping path:/ping value:pong
		verb:GETDIR path:"/doozer" offset:0    => path:info
		verb:WALK path:"/doozer/*/1" offset:0  => flags:4 rev:$slot path:/doozer/slot/1 value:n1`)
	n.streaming().Script(`tag:1 verb:STAT path:"/" => tag:1 flags:3 cas:-2 len:4`)
}

func TestDiscoveryFileCanBeWrittenBackButNotChanged(t *testing.T) {
	t.Parallel()
	const denied = "err_code:OTHER err_detail:permission denied..."
	start(t).v08().Script(`
		verb:SET path:"/ping" rev:-1 value:"pong"         => rev:$ping
		verb:GET path:"/ping"                             => rev:$ping value:pong
		verb:SET path:"/doozer/slot/1" rev:-1 value:"n1"  => rev:...
		verb:SET path:"/doozer/slot/1" rev:-1 value:"n2"  => ` + denied + `
		verb:SET path:"/doozer/slot/2" rev:-1             => ` + denied + `
		verb:DEL path:"/ping" rev:-1                      => ` + denied)
}
