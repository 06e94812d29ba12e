package machine

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/store"
	"kvd/store/table"
)

// An origin proposes to a machine of a version, one command in each entry.
type origin struct {
	*testing.T
	m        *Machine
	h        Header
	mostWork int
}

func newOrigin(t *testing.T, version int, quota int64) *origin {
	return newOriginAt(t, tempPath(t), version, quota)
}

func newOriginAt(t *testing.T, path string, version int, quota int64) *origin {
	o := &origin{T: t, m: open(t, path, 0)}
	o.h = Header{Version: version, Origin: "a", Boot: 1, Quota: quota}
	testutil.Must(t, o.do(RaiseVersion(version)))
	return o
}

// reopen loads the machine from its file again.
func (o *origin) reopen(path string) {
	testutil.Must(o, o.m.Store().Close())
	o.m = open(o.T, path, 0)
}

func (o *origin) do(c Command) error {
	o.h.Seq++
	fx := apply(o, o.m, 1, seal(o.h, c))
	o.mostWork = max(o.mostWork, fx.Work)
	return fx.Receipts[0].Results[0].Err
}

func (o *origin) stage(id uint64, writes []table.Write) Publish {
	publish := Publish{ID: id, Commit: Commit{Commit: &table.Commit{Keyspace: "ks"}}}
	for part := range table.Parts("ks", (&table.Commit{Writes: writes}).Sorted, 0) {
		testutil.Must(o, o.do(Stage{ID: id, Earlier: publish.Parts, Part: part}))
		publish.Parts++
	}
	return publish
}

func (o *origin) commit(writes ...table.Write) error {
	return o.do(Commit{Commit: &table.Commit{Keyspace: "ks", Writes: writes}})
}

func (o *origin) finishJobs() {
	for o.m.HasJobs() {
		testutil.Must(o, o.do(Step{}))
	}
}

func (o *origin) cells() (cells []string) {
	testutil.Must(o, o.m.Store().View(func(v *store.View) error {
		for c := v.Scan(nil, nil, false); c.Next(); {
			cells = append(cells, string(c.Key())+"="+string(c.Item().Value))
		}
		return nil
	}))
	return cells
}

func putOf(key string, size int) table.Write {
	return table.Write{Table: "t", Key: []byte(key), Value: make([]byte, size)}
}

func smallPuts(prefix string, count int) (writes []table.Write) {
	for i := range count {
		writes = append(writes, putOf(fmt.Sprintf("%s%06d", prefix, i), 1))
	}
	return writes
}

func TestStagedCommitHasTheEffectOfOneTurn(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 13))
	oneTurn, staged := newOrigin(t, 2, 1<<30), newOrigin(t, 2, 1<<30)
	cells := []table.Action{table.Put, table.PutStamped, table.DeleteCell}
	for id, actions := range [][]table.Action{cells, {table.DeleteKey}, cells} {
		writes := make([]table.Write, 6000)
		for i := range writes {
			writes[i] = table.Write{
				Action: actions[rng.IntN(len(actions))], Table: []string{"t", "t\x00", "u"}[rng.IntN(3)],
				Key: fmt.Append(nil, rng.IntN(2000)), Column: fmt.Append(nil, rng.IntN(2)),
				Value: fmt.Append(nil, i), Timestamp: int64(i),
			}
		}
		before := staged.cells()
		publish := staged.stage(uint64(id), writes)
		if publish.Parts < 2 || !slices.Equal(staged.cells(), before) {
			t.Fatalf("commit %d shows before its %d parts are published", id, publish.Parts)
		}
		testutil.Must(t, errors.Join(staged.do(publish), staged.do(Step{}), oneTurn.commit(writes...)))
		if !slices.Equal(staged.cells(), oneTurn.cells()) {
			t.Fatalf("commit %d has another effect when it is staged", id)
		}
	}
	staged.finishJobs()
	oneTurn.finishJobs()
	got, want := staged.m.Store().Position().LiveBytes, oneTurn.m.Store().Position().LiveBytes
	if got != want || !slices.Equal(staged.cells(), oneTurn.cells()) {
		t.Errorf("the jobs leave other cells: %d bytes, want %d", got, want)
	}
}

func TestNoEntryOfAStagedCommitGrowsWithItsSize(t *testing.T) {
	var most [2]int
	for i, count := range []int{5000, 50_000} {
		o := newOrigin(t, 2, 1<<30)
		testutil.Must(t, o.do(o.stage(1, smallPuts("k", count))))
		o.finishJobs()
		most[i] = o.mostWork
	}
	if most[1] > most[0]*11/10 {
		t.Errorf("the most work of an entry grows from %d to %d", most[0], most[1])
	}
}

func TestStagedCommitThatIsNotPublishedLeavesNothing(t *testing.T) {
	watched := table.Table{Keyspace: "ks", Name: "t"}.KeysWithPrefix([]byte("w"))
	for name, c := range map[string]struct {
		disturb func(*origin, *Publish)
		want    error
	}{
		"withdrawn": {func(o *origin, p *Publish) { _ = o.do(Unstage(p.ID)) }, kverr.ErrUnavailable},
		"evicted": {func(o *origin, _ *Publish) {
			apply(o, o.m, 1, seal(Header{Term: 1}, Evict(o.m.Holders()[0])))
		}, kverr.ErrUnavailable},
		"a part is missing": {func(_ *origin, p *Publish) { p.Parts++ }, kverr.ErrUnavailable},
		"locks lost":        {func(_ *origin, p *Publish) { p.Txn = 7 }, kverr.ErrLocksLost},
		"over the quota":    {func(o *origin, _ *Publish) { o.h.Quota = 10_000 }, kverr.ErrFull},
		"watch fired":       {func(_ *origin, p *Publish) { p.Watches = []table.Watch{{Span: watched}} }, kverr.ErrConflict},
	} {
		t.Run(name, func(t *testing.T) {
			o := newOrigin(t, 2, 1<<30)
			testutil.Must(t, o.commit(putOf("w", 1)))
			publish := o.stage(1, smallPuts("k", 3000))
			c.disturb(o, &publish)
			err := o.do(publish)
			if !errors.Is(err, c.want) || len(o.cells()) != 1 || len(o.m.Holders()) > 0 || o.m.HasJobs() {
				t.Errorf("%v; %d cells, holders %v", err, len(o.cells()), o.m.Holders())
			}
		})
	}
}

func TestUnwrittenCommitCountsAgainstTheQuota(t *testing.T) {
	o := newOrigin(t, 2, 100_000)
	first, second := o.stage(1, smallPuts("a", 3000)), o.stage(2, smallPuts("b", 3000))
	testutil.Must(t, o.do(first))
	for name, err := range map[string]error{
		"staged": o.do(second), "small": o.commit(putOf("c", 50_000)),
		"file": o.do(WriteFiles{{Path: "/f", Value: make([]byte, 50_000)}}),
	} {
		if !errors.Is(err, kverr.ErrFull) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCommitThatAddsNothingFitsAFullStoreFromVersionTwo(t *testing.T) {
	del := table.Write{Action: table.DeleteCell, Table: "t", Key: []byte("big")}
	for name, c := range map[string]struct {
		writes []table.Write
		fits   bool
	}{
		"shrink":            {[]table.Write{putOf("big", 500)}, true},
		"same size":         {[]table.Write{putOf("big", 600)}, true},
		"swap":              {[]table.Write{del, putOf("new", 500)}, true},
		"grow":              {[]table.Write{putOf("big", 601)}, false},
		"credit only once":  {[]table.Write{del, del, putOf("new", 700)}, false},
		"only the last put": {[]table.Write{putOf("big", 900), putOf("big", 1)}, true},
	} {
		for _, how := range []string{"version 1", "version 2", "staged"} {
			version := 2
			if how == "version 1" {
				version = 1
			}
			o := newOrigin(t, version, 1000)
			testutil.Must(t, o.commit(putOf("big", 600)))
			o.h.Quota = 100
			var err error
			if how == "staged" {
				err = o.do(o.stage(1, c.writes))
			} else {
				err = o.commit(c.writes...)
			}
			if fits := c.fits && version == 2; (err == nil) != fits || (!fits && !errors.Is(err, kverr.ErrFull)) {
				t.Errorf("%s, %s: %v", name, how, err)
			}
		}
	}
}

func TestStagedCommitLosesTheCreditForWhatOthersFreeMeanwhile(t *testing.T) {
	key := []byte("big")
	delCell := table.Write{Action: table.DeleteCell, Table: "t", Key: key}
	delKey := table.Write{Action: table.DeleteKey, Table: "t", Key: key}
	for name, c := range map[string]struct {
		meanwhile []table.Write
		fits      bool
	}{
		"moved":         {[]table.Write{delCell, putOf("bih", 600)}, false},
		"shrunk":        {[]table.Write{putOf("big", 400)}, false},
		"key deleted":   {[]table.Write{delKey}, false},
		"a little less": {[]table.Write{putOf("big", 550)}, true},
		"overwritten":   {[]table.Write{putOf("big", 600)}, true},
		"another cell":  {[]table.Write{putOf("z", 1)}, true},
	} {
		for _, isStaged := range []bool{false, true} {
			path := tempPath(t)
			o := newOriginAt(t, path, 2, 2000)
			testutil.Must(t, o.commit(putOf("big", 600), putOf("z", 600)))
			o.h.Quota = 100
			move := o.stage(1, []table.Write{delCell, putOf("new", 500)})
			if isStaged {
				other := o.stage(2, c.meanwhile)
				o.reopen(path)
				testutil.Must(t, o.do(other))
			} else {
				testutil.Must(t, o.commit(c.meanwhile...))
			}
			o.reopen(path)
			err := o.do(move)
			if (err == nil) != c.fits || (!c.fits && !errors.Is(err, kverr.ErrFull)) {
				t.Errorf("%s, staged %v: %v", name, isStaged, err)
			}
		}
	}
}
