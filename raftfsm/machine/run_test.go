package machine

import "testing"

func TestEntryOfAnotherRunGetsNoReceiptAndIsReported(t *testing.T) {
	const run = 5
	for name, c := range map[string]struct {
		header          Header
		receipts        int
		reportsOtherRun bool
	}{
		"this run":          {Header{Origin: "a", Boot: 2, Run: run}, 1, false},
		"an earlier boot":   {Header{Origin: "a", Boot: 1, Run: 6}, 0, false},
		"another node":      {Header{Origin: "b", Boot: 2, Run: run}, 0, false},
		"the same boot":     {Header{Origin: "a", Boot: 2, Run: 6}, 0, true},
		"that of release 1": {Header{Origin: "a", Boot: 2}, 0, true},
		"a later boot":      {Header{Origin: "a", Boot: 3, Run: run}, 0, true},
	} {
		m := open(t, tempPath(t), 0)
		m.boot = 2
		m.run = run
		c.header.Seq = 1
		fx := apply(t, m, 1, seal(c.header, Tick{}))
		if len(fx.Receipts) != c.receipts || fx.OtherRun != c.reportsOtherRun || fx.Rev != 1 {
			t.Errorf("%s: %+v", name, fx)
		}
	}
}
