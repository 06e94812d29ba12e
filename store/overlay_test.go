package store

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
)

func TestSnapshotsKeepABoundedAmountOfOverlays(t *testing.T) {
	r := newCostRig(t, Options{})
	var snapshots []*Snapshot
	for i := range 4 {
		r.write(func(b *Batch) {
			b.Stage(fmt.Sprint(i), []Mutation{{Key: numbered("k", i), Value: make([]byte, 1000)}})
			b.Publish(fmt.Sprint(i))
		})
		snapshots = append(snapshots, r.Pin())
		if i < 3 {
			r.sweep()
		}
	}
	plain := testutil.Value(r.PinAt(1))
	r.pins.limitOverlays(r.deferred.overlays.published, 2500)
	for i, p := range append(snapshots, plain) {
		err := p.View(func(*View) error { return nil })
		if errors.Is(err, kverr.ErrInvalidSnapshot) != (i == 0) {
			t.Errorf("snapshot %d: %v", i, err)
		}
	}
}

func TestOverlayPromisesItsGrowthUntilItIsWritten(t *testing.T) {
	r := newCostRig(t, Options{})
	var part []Mutation
	for i := range 3 * entryUnits {
		part = append(part, Mutation{Key: numbered("k", i), Value: []byte("val")})
	}
	growth := int64(10 * len(part))
	r.write(func(b *Batch) {
		b.Stage("id", part)
		if b.PromisedBytes() != 0 {
			t.Error("a staged overlay has promised room")
		}
		b.Publish("id")
	})
	steps := 0
	for found := true; found; steps++ {
		r.write(func(b *Batch) {
			if sum := b.Position().LiveBytes + b.PromisedBytes(); sum != growth {
				t.Errorf("after %d steps, live and promised are %d, want %d", steps, sum, growth)
			}
		})
		_, found = r.sweep()
	}
	if steps != 4 {
		t.Errorf("%d steps", steps)
	}
}

func TestWatchFiresWhenAKeyThatOnlyAnOverlayHadIsDeleted(t *testing.T) {
	r := newCostRig(t, Options{})
	r.write(func(b *Batch) {
		b.Stage("id", []Mutation{{Key: []byte("k1"), Value: []byte("v")}})
		b.Publish("id")
	})
	watches := []Watch{{Low: []byte("k"), High: []byte("l"), Since: r.Position().Rev}}
	expect := func(when string, want bool) {
		r.write(func(b *Batch) {
			if b.AnyChanged(watches) != want {
				t.Errorf("%s, changed is not %v", when, want)
			}
		})
	}
	expect("before the deletion", false)
	r.deleteAll("k")
	expect("before the job", true)
	r.sweep()
	expect("after the job", true)
}

func TestSnapshotReadsAnOverlayWithoutPassingAllThatItsJobHasWrittenSince(t *testing.T) {
	r := newCostRig(t, Options{})
	var part []Mutation
	for i := range 5000 {
		part = append(part, Mutation{Key: numbered("k", i), Value: []byte("v")})
	}
	r.write(func(b *Batch) {
		b.Stage("id", part)
		b.Publish("id")
	})
	snapshot := r.Pin()
	for found := true; found; {
		_, found = r.sweep()
	}
	for _, reverse := range []bool{false, true} {
		testutil.Must(t, snapshot.View(func(v *View) error {
			found := v.Scan(nil, nil, reverse).Next()
			if !found || v.Work() > 10 {
				t.Errorf("reverse %v: found %v, with %d units of work", reverse, found, v.Work())
			}
			return nil
		}))
	}
}

func TestPartsAreCheckpointedBeforeTheyFillALayer(t *testing.T) {
	var checkpoints atomic.Int32
	r := newCostRig(t, Options{LayerBytes: 160 << 10, OnCheckpoint: func() func() {
		return func() { checkpoints.Add(1) }
	}})
	for i := range 2 {
		r.write(func(b *Batch) { b.Stage("id", []Mutation{{Key: numbered("k", i), Value: make([]byte, 10<<10)}}) })
	}
	testutil.Eventually(t, "a checkpoint", func() bool { return checkpoints.Load() == 1 && r.Durable() == 1 })
}

func TestForecastLosesCreditForAValueThatOneOverlayGrowsAndAnotherFrees(t *testing.T) {
	r := newCostRig(t, Options{})
	key := []byte("k")
	put := []Mutation{{Key: key, Value: make([]byte, 1000)}}
	r.write(func(b *Batch) {
		b.Stage("frees", []Mutation{{Key: key, Deletes: true}})
		b.Stage("grows", put)
		b.Publish("grows")
		b.Stage("replaces", put)
		b.Publish("frees")
		if growth := b.Staging("replaces").Growth; growth != 1001 {
			t.Errorf("an overlay that adds 1001 bytes has a forecast of %d", growth)
		}
	})
}
