package machine

import (
	"fmt"
	"testing"

	"kvd/internal/testutil"
	"kvd/store"
	"kvd/store/table"
	"kvd/store/tree"
)

func loadCells(count int) Command {
	c := &table.Commit{Keyspace: "ks"}
	for i := range count {
		c.Writes = append(c.Writes, table.Write{Table: "t", Key: fmt.Appendf(nil, "%06d", i)})
	}
	return Commit{Commit: c}
}

func dropCells() Command {
	drop := table.Write{Action: table.DeleteKeysFrom, Table: "t"}
	return Commit{Commit: &table.Commit{Keyspace: "ks", Writes: []table.Write{drop}}}
}

func TestRangeDeleteGoesInStepsOnlyFromVersionTwo(t *testing.T) {
	for _, c := range []struct{ version, steps int }{{1, 0}, {2, 2}} {
		path := tempPath(t)
		m := open(t, path, 0)
		leader := Header{Version: c.version, Term: 1}
		apply(t, m, 1, seal(leader, RaiseVersion(c.version), loadCells(5000)))
		fx := apply(t, m, 1, seal(Header{Origin: "a", Boot: 1, Seq: 1}, dropCells()))
		left := fx.Receipts[0].Results[0].Jobs
		steps := 0
		for ; m.HasJobs(); steps++ {
			testutil.Must(t, m.Store().Close())
			m = open(t, path, 0)
			fx = apply(t, m, 1, seal(leader, Step{}))
		}
		if steps != c.steps || m.Store().Position().LiveBytes != 0 || fmt.Sprint(left) != fmt.Sprint(fx.EndedJobs) {
			t.Errorf("version %d: %d steps leave %+v; jobs %q began and %q ended", c.version, steps, m.Store().Position(), left, fx.EndedJobs)
		}
	}
}

func TestTurnEndsBetweenEntriesAndNamesItsCostliestCommand(t *testing.T) {
	m := open(t, tempPath(t), 0)
	leader := Header{Term: 1}
	fx, err := m.Apply([]Entry{
		{1, 1, seal(leader, Tick{}, loadCells(turnWork), Tick{})},
		{2, 1, seal(leader, Tick{})},
	})
	testutil.Must(t, err)
	kind, subject := fx.Costliest.Describe()
	if len(fx.Rest) != 1 || m.Store().Position().Applied != 1 || kind != "commit" || subject != "ks/t" {
		t.Errorf("applied %d, left %d, and named %s %s", m.Store().Position().Applied, len(fx.Rest), kind, subject)
	}
}

func TestAnnouncementDoesNotReadTheClientsFilesUnderCtl(t *testing.T) {
	m := open(t, tempPath(t), 0)
	leader := Header{Term: 1}
	var files WriteFiles
	for i := range 500 {
		files = append(files, tree.Op{Path: fmt.Sprint("/ctl/boot/", i)}, tree.Op{Path: fmt.Sprint("/ctl/ns/other/", i)})
	}
	apply(t, m, 1, seal(leader, SetMembers{"local", []Member{{"a", "n1"}}}, files))
	fx := apply(t, m, 1, seal(Header{Origin: "a", Boot: 1, Seq: 1}, Announce{Doozer08: "h:1"}))
	if pos := m.Store().Position(); pos.Rev < store.Revision(len(files)) || fx.Costliest.Work > 200 {
		t.Errorf("at revision %d it took work %d", pos.Rev, fx.Costliest.Work)
	}
}
