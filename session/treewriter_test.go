package session

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/storetest"
	"kvd/store/tree"
)

type world struct {
	t      *testing.T
	store  *store.Store
	writer TreeWriter
}

func set(path, value, session string) tree.Op {
	return tree.Op{Path: path, Cas: tree.Clobber, Value: []byte(value), Session: session}
}

func del(path string) tree.Op { return tree.Op{Action: tree.Delete, Path: path, Cas: tree.Clobber} }

func newWorld(t *testing.T, sessions ...string) *world {
	w := &world{t: t, store: storetest.Open(t)}
	for _, name := range sessions {
		w.write("+"+Dir+"/"+name, set(Dir+"/"+name, "", ""))
	}
	return w
}

// step checks the events and outcomes of one step.
func (w *world) step(want string, do func(*store.Batch, *Effects) error) {
	w.t.Helper()
	var fx Effects
	var got []string
	storetest.Update(w.t, w.store, func(b *store.Batch) {
		if err := do(b, &fx); err != nil {
			got = append(got, err.Error())
		}
	})
	for _, e := range fx.Events {
		got = append(got, map[bool]string{false: "+", true: "-"}[e.Deleted]+e.Path)
	}
	for _, o := range fx.Outcomes {
		got = append(got, fmt.Sprintf("%s%d:%v", o.Origin, o.ID, o.Err))
	}
	if strings.Join(got, " ") != want {
		w.t.Fatalf("got %q, want %q", strings.Join(got, " "), want)
	}
}

func (w *world) write(want string, ops ...tree.Op) {
	w.t.Helper()
	w.step(want, func(b *store.Batch, fx *Effects) error { _, err := w.writer.Write(b, fx, ops, 1000); return err })
}

func (w *world) lock(want, origin string, id uint64, session string) {
	w.t.Helper()
	w.step(want, func(b *store.Batch, fx *Effects) error {
		w.writer.Lock(b, fx, Ticket{origin, id}, set("/l", "", session), math.MaxInt64)
		return nil
	})
}

func TestSessionTakesItsFilesAndLocksWithIt(t *testing.T) {
	w := newWorld(t, "s", "t")
	w.write("+/e +/kept +/kept +/lock/a/b +/lock/moved +/lock/moved +/other +/session/child +/grandchild",
		set("/e", "", "s"), set("/kept", "", "s"), set("/kept", "", ""), set("/lock/a/b", "s", ""),
		set("/lock/moved", "s", ""), set("/lock/moved", "t", ""), set("/other", "s", ""),
		set("/session/child", "", "s"), set("/grandchild", "", "child"))
	w.write("-/session/s -/e -/lock/a/b -/session/child -/grandchild", del("/session/s"))
	w.write(kverr.ErrNoSession.Error(), set("/e", "", "s"))
	w.write("-/session/t -/lock/moved", del("/session/t"))
	storetest.View(t, w.store, func(v *store.View) {
		if c := v.ScanUnversioned(nil, nil); c.Next() {
			t.Errorf("index entry %q is left", c.Key())
		}
	})
}

func TestFailedWriteChangesNothing(t *testing.T) {
	w := newWorld(t, "s")
	w.write("+/e", set("/e", "", "s"))
	before := w.store.Position().Rev
	w.write(kverr.ErrNotDir.Error(), del("/session/s"), set("/a", "", ""), set("/a/b", "", ""))
	w.write("", del("/missing"))
	if w.store.Position().Rev != before {
		t.Fatal("a revision was taken")
	}
	w.write("-/session/s -/e", del("/session/s"))
}

func TestFullStoreStillShrinks(t *testing.T) {
	w := newWorld(t)
	w.write("+/big", set("/big", strings.Repeat("x", 990), ""))
	w.write(kverr.ErrFull.Error(), set("/more", "12345", ""))
	w.write("+/big", set("/big", strings.Repeat("y", 990), ""))
	w.write("-/big +/more", del("/big"), set("/more", "12345", ""))
}

func TestFileLockIsFirstComeFirstServed(t *testing.T) {
	w := newWorld(t, "a", "b", "c")
	w.lock("+/l x1:<nil>", "x", 1, "a")
	w.lock("", "y", 9, "b")
	w.lock("", "x", 2, "")
	w.lock("", "z", 1, "")
	w.lock("", "x", 3, "c")
	w.step("", func(b *store.Batch, _ *Effects) error { w.writer.Withdraw(b, Ticket{"x", 2}); return nil })
	w.step("z1:unavailable", func(b *store.Batch, fx *Effects) error { w.writer.Evict(b, fx, "z"); return nil })
	w.write("-/session/b", del("/session/b"))
	w.write("-/session/a -/l +/l y9:no live session x3:<nil>", del("/session/a"))
	w.write("-/l", del("/l"))
	if w.writer.HasWaiters("x") {
		t.Error("x still counts as waiting")
	}
}

func TestStrikesAddUpUntilACheckin(t *testing.T) {
	w := newWorld(t, "s")
	strike := func(want string, cas store.Revision, count uint64) {
		t.Helper()
		w.step(want, func(b *store.Batch, fx *Effects) error { w.writer.Strike(b, fx, Strike{"s", cas, count}); return nil })
	}
	strike("", 1, FatalStrikes-1)
	w.write("+/session/s", set("/session/s", "", ""))
	strike("", 1, FatalStrikes)
	strike("", 2, FatalStrikes-1)
	strike("-/session/s", 2, 1)
	if _, err := Path("a/b"); !errors.Is(err, kverr.ErrBadPath) {
		t.Errorf("a name with a slash: %v", err)
	}
}
