package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/internal/testutil"
)

// A costRig counts the work of operations on a store whose layers never fill.
type costRig struct {
	*testing.T
	*Store
}

func newCostRig(t *testing.T, opts Options) costRig {
	s := testutil.Value(Open(filepath.Join(t.TempDir(), "store.db"), opts))
	t.Cleanup(func() { testutil.Must(t, s.Close()) })
	return costRig{t, s}
}

func numbered(prefix string, i int) []byte { return fmt.Appendf(nil, "%s%06d", prefix, i) }

// write returns the work of a batch that has the budget of one entry.
func (r costRig) write(do func(*Batch)) (work int) {
	r.Helper()
	testutil.Must(r, r.Update(r.Position().Applied+1, func(b *Batch) error {
		b.Budget = NewBudget()
		do(b)
		work = b.Work()
		return nil
	}))
	return work
}

func (r costRig) fill(prefix string, count int) {
	r.write(func(b *Batch) {
		for i := range count {
			b.Put(numbered(prefix, i), []byte("v"))
		}
	})
}

func (r costRig) deleteFirst(prefix string, count int) {
	r.write(func(b *Batch) {
		for i := range count {
			b.Delete(numbered(prefix, i))
		}
	})
}

func (r costRig) deleteAll(prefix string) (work int) {
	return r.write(func(b *Batch) {
		d := b.NewEdit()
		d.DeleteRange([]byte(prefix), PrefixEnd([]byte(prefix)))
		d.Finish()
	})
}

// sweep gives the next job one budget, and reports whether there was a job.
func (r costRig) sweep() (work int, found bool) {
	work = r.write(func(b *Batch) {
		job, progress, ok := b.NextJob()
		if ok {
			resume(b, job, progress)
		}
		found = ok
	})
	return work, found
}

func resume(b *Batch, job Job, progress []byte) {
	if job[0] == OverlayJob {
		b.WriteOverlay(job)
	} else {
		b.Sweep(job, progress)
	}
}

func (r costRig) checkpoint() { testutil.Must(r, r.Sync(r.Position().Applied)) }

// expectFirst checks the first key with a prefix, and the work of finding it.
func (r costRig) expectFirst(snapshot *Snapshot, prefix string, want []byte, maxWork int) {
	r.Helper()
	testutil.Must(r, snapshot.View(func(v *View) error {
		c := v.Scan([]byte(prefix), PrefixEnd([]byte(prefix)), false)
		c.Next()
		if string(c.Key()) != string(want) || v.Work() > maxWork {
			return fmt.Errorf("found %q with work %d, want %q with at most %d", c.Key(), v.Work(), want, maxWork)
		}
		return nil
	}))
}

func TestHeadOfAQueueCostsTheSameHoweverManyWereDeleted(t *testing.T) {
	r := newCostRig(t, Options{})
	r.fill("q", 5000)
	r.checkpoint()
	r.deleteFirst("q", 4000)
	r.expectFirst(r.Pin(), "q", numbered("q", 4000), 5)

	// A snapshot that others have overtaken must also look among the deleted keys.
	snapshot := r.Pin()
	r.write(func(b *Batch) { b.Delete(numbered("q", 4000)) })
	r.expectFirst(snapshot, "q", numbered("q", 4000), 50)
	r.checkpoint()
	r.expectFirst(snapshot, "q", numbered("q", 4000), 50)
}

func TestRangeDeletionIsWholeAtOnceAndSweptInBoundedSteps(t *testing.T) {
	const keys, maxWork = 4*entryUnits + 100, 4 * entryUnits
	r := newCostRig(t, Options{})
	r.fill("t", keys)
	r.checkpoint()
	before := r.Pin()
	if work := r.deleteAll("t"); work > maxWork {
		t.Fatalf("the deletion took work %d", work)
	}
	after := r.Pin()
	r.expectFirst(after, "t", nil, 10)

	survivor := numbered("t", keys-1)
	r.write(func(b *Batch) { b.Put(survivor, []byte("v")) })
	r.expectFirst(r.Pin(), "t", survivor, 10)
	for steps := 0; ; steps++ {
		work, found := r.sweep()
		if work > maxWork || steps > 5 {
			t.Fatalf("step %d took work %d", steps, work)
		}
		if !found {
			break
		}
	}
	r.expectFirst(r.Pin(), "t", survivor, 10)
	r.expectFirst(before, "t", numbered("t", 0), 10)
	r.expectFirst(after, "t", nil, 2*entryUnits)
	if got := r.Position().LiveBytes; got != int64(len(survivor)+1) {
		t.Errorf("%d live bytes are left", got)
	}
}

func TestShortJobDoesNotWaitForALongOne(t *testing.T) {
	r := newCostRig(t, Options{})
	r.fill("long", 5*entryUnits)
	r.fill("short", entryUnits+10)
	alone := r.Position().LiveBytes - (entryUnits+10)*int64(len(numbered("short", 0))+1)
	r.deleteAll("long")
	r.deleteAll("short")
	r.sweep()
	r.sweep()
	if _, hidden := r.deferred.masks.first(keyRange{"short", "shoru"}); hidden || r.Position().LiveBytes > alone {
		t.Error("after two steps the short job has not had its turn")
	}
}

func TestReplacingLargeValuesTakesFromTheBudget(t *testing.T) {
	r := newCostRig(t, Options{})
	r.write(func(b *Batch) {
		for i := range 3 {
			b.Put(numbered("big", i), make([]byte, limits.Value))
		}
	})
	work := r.write(func(b *Batch) {
		d := b.NewEdit()
		d.Delete(numbered("big", 0))
		d.Delete(numbered("big", 1))
		d.Put(numbered("big", 2), []byte("v"))
		d.Finish()
	})
	if work > 2*limits.Value/workBytes {
		t.Errorf("it took work %d, which is that of more than one value", work)
	}
	r.expectFirst(r.Pin(), "big", numbered("big", 2), 3*limits.Value)
	steps := 0
	for found := true; found; steps++ {
		_, found = r.sweep()
	}
	if steps != 3 || r.Position().LiveBytes != 10 {
		t.Errorf("%d live bytes after %d steps, want one value for each of two steps", r.Position().LiveBytes, steps-1)
	}
}

func TestWatchCostsTheCheaperOfItsKeysAndTheHistory(t *testing.T) {
	r := newCostRig(t, Options{})
	r.fill("many", 5000)
	expect := func(low, high string, since Revision) {
		t.Helper()
		testutil.Must(t, r.View(func(v *View) error {
			changed := v.AnyChanged([]Watch{{[]byte(low), []byte(high), since}})
			if changed || v.Work() > 20 {
				return fmt.Errorf("%s to %s since %d: changed is %v, with work %d", low, high, since, changed, v.Work())
			}
			return nil
		}))
	}
	expect("one", "one\x00", 0)
	r.fill("other", 5)
	expect("many", "manz", 5000)
}

func TestLongViewLetsTheWriterGoOnAndKeepsItsState(t *testing.T) {
	r := newCostRig(t, Options{})
	r.fill("a", 1000)
	r.checkpoint()
	r.fill("b", 1000)
	var written atomic.Bool
	deadline := time.Now().Add(30 * time.Second)
	testutil.Must(t, r.View(func(v *View) error {
		go func() {
			defer written.Store(true)
			r.deleteFirst("a", 1000)
			r.deleteFirst("b", 500)
			r.fill("c", 1000)
			r.checkpoint()
		}()
		c := v.Scan(nil, nil, false)
		for last := false; !last; {
			last = written.Load()
			count := 0
			for c.Seek(nil); c.Next(); {
				count++
			}
			if count != 2000 {
				return fmt.Errorf("the view has %d keys", count)
			}
			if time.Now().After(deadline) {
				return errors.New("the writer still waits")
			}
		}
		return nil
	}))
}

func TestOldestSnapshotsEndOnceTheyPinTooMuchHistory(t *testing.T) {
	r := newCostRig(t, Options{PinnedBytes: 1 << 20})
	var snapshots []*Snapshot
	for range 20 {
		r.write(func(b *Batch) { b.RaiseHorizon(b.Put([]byte("k"), make([]byte, 100<<10))) })
		snapshots = append(snapshots, r.Pin())
	}
	r.checkpoint()
	for i, snapshot := range snapshots {
		err := snapshot.View(func(v *View) error {
			if item, _ := v.Get([]byte("k")); item.Rev != snapshot.Rev() {
				return fmt.Errorf("read revision %d", item.Rev)
			}
			return nil
		})
		var want error
		if overwrites := len(snapshots) - 1 - i; overwrites > 10 {
			want = kverr.ErrInvalidSnapshot
		}
		if !errors.Is(err, want) {
			t.Errorf("snapshot %d: %v, want %v", i, err, want)
		}
	}
}

func TestSlowViewIsReported(t *testing.T) {
	var clock atomic.Int64
	var reports []SlowView
	r := newCostRig(t, Options{
		Now:  func() time.Time { return time.Unix(0, clock.Load()) },
		Slow: func(v SlowView) { reports = append(reports, v) },
	})
	for _, took := range []time.Duration{limits.SlowTurn, time.Second} {
		testutil.Must(t, r.View(func(v *View) error {
			v.Scan([]byte("from"), nil, false)
			clock.Add(int64(took))
			return nil
		}))
	}
	if len(reports) != 1 || reports[0].Held != time.Second || string(reports[0].From) != "from" {
		t.Errorf("reported %+v", reports)
	}
}

func TestSweepDoesNotChaseAWriterThatAppends(t *testing.T) {
	r := newCostRig(t, Options{})
	r.fill("t0", entryUnits+100)
	r.deleteAll("t")
	r.fill("t1", 2*entryUnits)
	r.sweep()
	if _, found := r.sweep(); found {
		t.Error("the job goes on among keys that were written after it began")
	}
}

func TestMaskStaysRightWhenItIsWrittenIntoTooOftenToSplit(t *testing.T) {
	const rewritten = 1500
	r := newCostRig(t, Options{})
	r.fill("t", entryUnits+2*rewritten)
	r.deleteAll("t")
	r.write(func(b *Batch) {
		for i := range rewritten {
			b.Put(numbered("t", entryUnits+2*i+1), []byte("v"))
		}
	})
	if masks := r.deferred.masks.byLow.Len(); masks >= rewritten {
		t.Errorf("there are %d masks", masks)
	}
	for found := true; found; _, found = r.sweep() {
		count := 0
		testutil.Must(t, r.View(func(v *View) error {
			for c := v.Scan(nil, nil, false); c.Next(); {
				count++
			}
			return nil
		}))
		if count != rewritten {
			t.Fatalf("%d keys show, want %d", count, rewritten)
		}
	}
}

func TestCheckpointTakesShortTransactionsUnlessItIsPressedForTime(t *testing.T) {
	countCommits := func(laterKeys int, commitTime time.Duration) int64 {
		var commits atomic.Int64
		proceed := make(chan struct{})
		r := newCostRig(t, Options{
			LayerBytes:   1 << 20,
			OnCheckpoint: func() func() { <-proceed; return func() {} },
			Now:          func() time.Time { return time.Unix(0, commits.Load()*int64(commitTime)) },
			Commit: func(commit func() error) error {
				commits.Add(1)
				return commit()
			},
		})
		for _, count := range []int{2000, laterKeys} {
			r.write(func(b *Batch) {
				for i := range count {
					b.Put(numbered(fmt.Sprint(count), i), make([]byte, 1000))
				}
			})
		}
		close(proceed)
		testutil.Must(t, r.Sync(1))
		return commits.Load()
	}
	calm, full, slow := countCommits(1, 0), countCommits(1000, 0), countCommits(1, time.Second)
	if calm < 2*full || calm < 2*slow {
		t.Errorf("%d commits with time to spare, %d while writers wait, and %d on a slow disk", calm, full, slow)
	}
}
