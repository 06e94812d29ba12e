package session

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/storetest"
	"kvd/store/tree"
)

func plain(path, value string) tree.Op {
	op := set(path, value, "")
	op.Plain = true
	return op
}

func newIndexedWorld(t *testing.T) *world {
	w := newWorld(t)
	w.entry(StartIndex)
	return w
}

// scan returns the names that s yields, and the work that it took.
func (w *world) scan(s *Scan) (names []string, work int) {
	for done := false; !done; {
		storetest.View(w.t, w.store, func(v *store.View) {
			done = s.Step(v, func(info Info) bool {
				names = append(names, info.Name)
				return true
			})
			work += v.Work()
		})
	}
	return names, work
}

func (w *world) expectOverdue(at int64, want string) {
	w.t.Helper()
	names, _ := w.scan(ScanOverdue(time.Unix(0, at)))
	slices.Sort(names)
	if got := strings.Join(names, " "); got != want {
		w.t.Errorf("overdue at %d are %q, want %q", at, got, want)
	}
}

func TestPlainFileIsNoSession(t *testing.T) {
	w := newIndexedWorld(t)
	w.write("+/session/p +/lock/l", plain("/session/p", "1"), plain("/lock/l", "p"))
	w.step("+/session/q x1:<nil>", func(b *store.Batch, fx *Effects) error {
		w.writer.Lock(b, fx, Ticket{"x", 1}, set("/session/q", "1", ""), 1000)
		return nil
	})
	w.expectOverdue(100, "")
	w.write(kverr.ErrNoSession.Error(), set("/e", "", "p"))
	w.step("", func(b *store.Batch, fx *Effects) error {
		w.writer.Strike(b, fx, Strike{"p", 1, FatalStrikes})
		return nil
	})
	w.write("-/session/p", del("/session/p"))
}

func TestPlainWriteNeitherEndsNorRenewsASession(t *testing.T) {
	w := newIndexedWorld(t)
	w.write("+/session/s", plain("/session/s", "1"))
	w.write("+/session/s +/e", set("/session/s", "10", ""), set("/e", "", "s"))
	w.write("+/session/s", set("/session/s", "50", ""))
	for _, value := range []string{"1", "99", "text"} {
		w.write("+/session/s", plain("/session/s", value))
		w.expectOverdue(50, "")
		w.expectOverdue(51, "s")
	}
	w.write("-/session/s +/session/s -/e", del("/session/s"), plain("/session/s", "1"))
	w.expectOverdue(100, "")
}

func TestSessionsFromBeforeTheIndexStaySessions(t *testing.T) {
	w := newWorld(t)
	var fx Effects
	w.entry(func(b *store.Batch) {
		for i := range many {
			w.mustWrite(b, &fx, set(fmt.Sprint("/session/", i), "never", ""))
		}
		w.mustWrite(b, &fx, set("/session/dir/f", "1", ""), set("/session/w", "-5", ""))
		w.mustWrite(b, &fx, set("/session/x", "1", ""), set("/session/y", "1", ""))
		w.mustWrite(b, &fx, set("/session/z", "1", ""), set("/e", "", "z"))
	})
	w.expectOverdue(2, "w x y z")

	// These writes come before the job has reached their files.
	w.entry(StartIndex)
	w.entry(func(b *store.Batch) {
		w.mustWrite(b, &fx, plain("/session/p", "1"), plain("/session/x", "text"))
		w.mustWrite(b, &fx, set("/session/y", "9", ""))
	})
	w.write("-/session/z -/e", del("/session/z"))
	w.entry(StartIndex)
	if steps := w.finishJobs(&fx); steps != 2 {
		t.Errorf("the index took %d steps", steps)
	}
	w.expectOverdue(2, "w x")
	if names, _ := w.scan(ScanByName("")); len(names) != many+3 {
		t.Errorf("%d sessions, want %d", len(names), many+3)
	}
}

func TestFindingOverdueSessionsReadsNothingElse(t *testing.T) {
	w := newIndexedWorld(t)
	var fx Effects
	w.entry(func(b *store.Batch) {
		for i := range 500 {
			w.mustWrite(b, &fx, plain(fmt.Sprint("/session/plain", i), "1"))
			w.mustWrite(b, &fx, set(fmt.Sprint("/session/live", i), "1000", ""))
		}
		w.mustWrite(b, &fx, set("/session/overdue", "5", ""))
	})
	names, work := w.scan(ScanOverdue(time.Unix(0, 10)))
	if !slices.Equal(names, []string{"overdue"}) || work > 10 {
		t.Errorf("found %q with work %d", names, work)
	}
}

func TestPlainWritesDoNotKeepADeadSessionAlive(t *testing.T) {
	w := newIndexedWorld(t)
	w.write("+/session/s +/lock/l", set("/session/s", "10", ""), set("/lock/l", "s", ""))
	// The leader decides on each strike before a write, and it is applied after that write.
	strike := func(want string) {
		t.Helper()
		s := Strike{Name: "s", Count: 1}
		storetest.View(t, w.store, func(v *store.View) { s.Cas = Revision(v, "s") })
		w.write("+/session/s", plain("/session/s", "text"))
		w.step(want, func(b *store.Batch, fx *Effects) error {
			w.writer.Strike(b, fx, s)
			return nil
		})
	}
	strike("")
	w.write("+/session/s", set("/session/s", "20", "")) // only a renewal voids strikes
	for range FatalStrikes - 1 {
		strike("")
	}
	strike("-/session/s -/lock/l")
}
