package machine

import (
	"errors"
	"fmt"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/version"
	"kvd/session"
	"kvd/store/table"
)

func TestManyLocksAreReleasedInStepsOnlyFromVersion2(t *testing.T) {
	var locks []Command
	for i := range 5000 {
		locks = append(locks, Acquire{Txn: session.Ticket{ID: 5}, First: true, Name: fmt.Sprint(i)})
	}
	commit := Commit{&table.Commit{Writes: []table.Write{{}}}, 5}
	for v, wantSteps := range map[int]int{version.First: 0, version.Steps: 2} {
		m := open(t, tempPath(t), 0)
		m.version = v
		apply(t, m, 1, seal(Header{Origin: "a", Boot: 1, Seq: 1}, locks...))
		fx := apply(t, m, 1, seal(Header{Origin: "a", Boot: 1, Seq: 2}, Release(5), commit))
		if err := fx.Receipts[0].Results[1].Err; !errors.Is(err, kverr.ErrLocksLost) {
			t.Errorf("version %d: a commit after the release got %v", v, err)
		}
		steps := 0
		for ; m.HasJobs() && steps < 10; steps++ {
			apply(t, m, 1, seal(Header{Term: 1}, Step{}))
		}
		if _, left := m.TxnLocks(0); left != 0 || steps != wantSteps {
			t.Errorf("version %d: %d locks are left after %d steps", v, left, steps)
		}
	}
}
