package machine

import (
	"testing"

	"kvd/internal/testutil"
)

func TestStateIsSavedInTheClustersVersionWhichOnlyRises(t *testing.T) {
	path := tempPath(t)
	m := open(t, path, 0)
	expect := func(when string, want int) {
		t.Helper()
		if m.Version() != want || int(m.State()[0]) != want {
			t.Errorf("%s: version %d, saved as %d, want %d", when, m.Version(), m.State()[0], want)
		}
	}
	apply(t, m, 1, seal(Header{Term: 1}, Tick{}))
	expect("at first", 1)
	apply(t, m, 2, seal(Header{Version: 2, Term: 1}, RaiseVersion(2)))
	expect("after a raise from an earlier term", 1)
	apply(t, m, 2, seal(Header{Version: 2, Term: 2}, RaiseVersion(2), RaiseVersion(1)))
	expect("after a raise", 2)

	testutil.Must(t, m.Store().Close())
	m = open(t, path, 0)
	expect("after a restart", 2)
}

func TestRaiseInAnEntryOfAnEarlierVersionIsMalformed(t *testing.T) {
	m := open(t, tempPath(t), 0)
	_, err := m.Apply([]Entry{{1, 1, seal(Header{Version: 1, Term: 1}, RaiseVersion(2))}})
	if err == nil {
		t.Error("the entry applied")
	}
}
