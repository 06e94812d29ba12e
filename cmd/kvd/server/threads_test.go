package server

import (
	"runtime"
	"testing"

	"kvd/internal/testutil"
)

func TestSpareThreadsStayUntilTheLastBorrowerIsDone(t *testing.T) {
	if !wantsSpareThreads() {
		t.Skip("this machine has threads enough, or a limit on them")
	}
	usual := runtime.GOMAXPROCS(0)
	var l threadLender
	first, second := l.lend(), l.lend()
	first()
	l.adjust()
	if got := runtime.GOMAXPROCS(0); got != busyThreads {
		t.Errorf("%d threads for one borrower", got)
	}
	second()
	testutil.Eventually(t, "the usual number of threads", func() bool { return runtime.GOMAXPROCS(0) == usual })

	t.Setenv("GOMAXPROCS", "2")
	defer l.lend()()
	l.adjust()
	if got := runtime.GOMAXPROCS(0); got != usual {
		t.Errorf("%d threads against the operator's setting", got)
	}
}
