package cli

import (
	"testing"

	"kvd/cmd/kvd/server"
)

func TestImportTakesSessionFilesAndNamesWhatItLeavesOut(t *testing.T) {
	t.Parallel()
	source, u := newUser(t), newUser(t)
	source.pipe("TXN SET /session/alice -1 42 SET /lock/job -1 alice", "shell")
	from := source.node.Addr(server.Doozer08)

	u.sees("import "+from, "Imported 2 files as of the source's revision #; 0 already matched.\n"+
		"Left out, because kvd keeps these paths for itself: /ctl\n")
	u.sees("get /session/alice", "42")
	u.pipe("", "del /session/alice")
	u.sees("get /lock/job", "alice")
	u.sees("import --json "+from+" /session",
		`{"imported":1,"left_out":[],"source_rev":#,"unchanged":0}`+"\n")
}
