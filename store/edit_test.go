package store

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"kvd/internal/testutil"
)

// An editTrial compares a store whose budgets are tiny with a map in which
// every change is complete at once.
type editTrial struct {
	costRig
	rng  *rand.Rand
	path string

	values    map[string]string
	changedAt map[string]int // by key, the last step that changed it
	revisions []Revision     // by step, the revision after it
	// sweptReplacement is the last step that may have swept a mask with a replacement, or
	// written an overlay.
	sweptReplacement int
	pins             map[*Snapshot]map[string]string

	withOverlays bool
	staged       map[string][]Mutation // by id
	nextID       int
}

func (tr *editTrial) key() string { return fmt.Sprintf("k%03d", tr.rng.IntN(150)) }

func (tr *editTrial) change(d *Edit) {
	step := len(tr.revisions)
	key := tr.key()
	switch n := tr.rng.IntN(30); {
	case n < 26:
		tr.values[key] = fmt.Sprint(step)
		if n == 0 {
			tr.values[key] += strings.Repeat(" ", 5*unitBytes)
		}
		tr.changedAt[key] = step
		d.Put([]byte(key), []byte(tr.values[key]))
	case n < 29:
		delete(tr.values, key)
		tr.changedAt[key] = step
		d.Delete([]byte(key))
	default:
		high := tr.key()
		for other := range tr.values {
			if key <= other && other < high {
				delete(tr.values, other)
				tr.changedAt[other] = step
			}
		}
		d.DeleteRange([]byte(key), []byte(high))
	}
}

func (tr *editTrial) step() {
	tr.write(func(b *Batch) {
		b.Budget = Budget{limited: true, left: tr.rng.IntN(12)}
		if job, progress, ok := b.NextJob(); ok && tr.rng.IntN(2) == 0 {
			b.masks.each(keyRange{}, func(m mask) bool {
				if m.value.replaces {
					tr.sweptReplacement = len(tr.revisions)
				}
				return true
			})
			if job[0] == OverlayJob {
				tr.sweptReplacement = len(tr.revisions)
				b.Budget.left *= 4
			}
			resume(b, job, progress)
			return
		}
		if tr.withOverlays && tr.rng.IntN(3) > 0 {
			tr.stepOverlay(b)
			return
		}
		d := b.NewEdit()
		for range tr.rng.IntN(25) {
			tr.change(&d)
			b.Spill()
		}
		d.Finish()
	})
	tr.revisions = append(tr.revisions, tr.Position().Rev)
}

// stepOverlay stages a part of one of two overlays. After the last key it publishes or discards that.
func (tr *editTrial) stepOverlay(b *Batch) {
	id := fmt.Sprint(tr.nextID + tr.rng.IntN(2))
	earlier, isBegun := tr.staged[id]
	if isBegun && earlier == nil {
		id = fmt.Sprint(tr.nextID + 2) // both have ended, or this one has
		tr.nextID++
		earlier = tr.staged[id]
	}
	next := tr.rng.IntN(100)
	if len(earlier) > 0 {
		_, _ = fmt.Sscanf(string(earlier[len(earlier)-1].Key), "k%03d", &next)
		next += 6
	}
	var part []Mutation
	for ; next < 150 && len(part) < 12; next++ {
		m := Mutation{Key: fmt.Appendf(nil, "k%03d", next), Deletes: tr.rng.IntN(4) == 0}
		if !m.Deletes {
			m.Value = fmt.Append(nil, "o", len(tr.revisions))
		} else if tr.rng.IntN(2) == 0 {
			next += 1 + tr.rng.IntN(5)
			m.End = fmt.Appendf(nil, "k%03d", next)
			next--
		}
		part = append(part, m)
		next += tr.rng.IntN(3)
	}
	if len(part) > 0 {
		if !b.Stage(id, part) || b.Stage(id, part[len(part)-1:]) {
			tr.Fatalf("overlay %s must take %v once", id, part)
		}
		tr.staged[id] = append(earlier, part...)
		return
	}
	tr.staged[id] = nil
	if tr.rng.IntN(5) == 0 {
		b.Unstage(id)
		return
	}
	forecast := b.Staging(id).Growth
	before := tr.liveBytes()
	b.Publish(id)
	for _, m := range earlier {
		for key := range tr.values {
			if string(m.Key) <= key && m.endsAfter(key) {
				delete(tr.values, key)
				tr.changedAt[key] = len(tr.revisions)
			}
		}
		if !m.Deletes {
			tr.values[string(m.Key)] = string(m.Value)
		}
		if !m.isRange() {
			tr.changedAt[string(m.Key)] = len(tr.revisions)
		}
	}
	if growth := tr.liveBytes() - before; growth > forecast {
		tr.Errorf("overlay %s adds %d bytes, and its forecast was %d", id, growth, forecast)
	}
}

func (tr *editTrial) liveBytes() (bytes int64) {
	for key, value := range tr.values {
		bytes += int64(len(key) + len(value))
	}
	return bytes
}

// compareRange scans a range in either direction, with a seek on the way.
func (tr *editTrial) compareRange(v *View, want map[string]string) error {
	low, high, target, reverse := tr.key(), tr.key(), tr.key(), tr.rng.IntN(2) == 0
	var all, afterSeek []string
	for _, key := range slices.Sorted(maps.Keys(want)) {
		if low <= key && key < high {
			all = append(all, key)
			if (key < target) == reverse {
				afterSeek = append(afterSeek, key)
			}
		}
	}
	c := v.Scan([]byte(low), []byte(high), reverse)
	for _, keys := range [][]string{all, afterSeek} {
		var got []string
		for c.Next() {
			got = append(got, string(c.Key()))
		}
		if reverse {
			slices.Reverse(got)
		}
		if !slices.Equal(got, keys) {
			return fmt.Errorf("%s to %s, reverse %v, seeking %s:\n%v\nwant\n%v", low, high, reverse, target, got, keys)
		}
		c.Seek([]byte(target))
	}
	return nil
}

func (tr *editTrial) compare(snapshot *Snapshot, want map[string]string) {
	testutil.Must(tr, snapshot.View(func(v *View) error {
		got := map[string]string{}
		for c := v.Scan(nil, nil, tr.rng.IntN(2) == 0); c.Next(); {
			got[string(c.Key())] = string(c.Item().Value)
		}
		key := tr.key()
		item, _ := v.Get([]byte(key))
		if !maps.Equal(got, want) || string(item.Value) != want[key] {
			return fmt.Errorf("at %d, with %s=%.9s:\n%.9v\nwant\n%.9v", v.Rev(), key, item.Value, got, want)
		}
		return tr.compareRange(v, want)
	}))
}

// checkWatch allows a false alarm only near a mask: a range that is deleted again before
// it was swept, or a replacement, counts as changed once more.
func (tr *editTrial) checkWatch() {
	since := max(0, len(tr.revisions)-1-tr.rng.IntN(6))
	low := tr.rng.IntN(150)
	w := Watch{Since: tr.revisions[since], Low: fmt.Appendf(nil, "k%03d", low)}
	w.High = fmt.Appendf(nil, "k%03d", low+1+tr.rng.IntN(1+tr.rng.IntN(60)))
	want := false
	for key, step := range tr.changedAt {
		want = want || (step > since && string(w.Low) <= key && key < string(w.High))
	}
	testutil.Must(tr, tr.View(func(v *View) error {
		maskedSince := tr.sweptReplacement > since
		v.eachUndo(w.Since+1, func(_ Revision, u undo) bool {
			maskedSince = maskedSince || len(u.key) == 0
			return true
		})
		if got := v.AnyChanged([]Watch{w}); got != want && (want || !maskedSince) {
			return fmt.Errorf("%s to %s since %d: changed is %v", w.Low, w.High, w.Since, got)
		}
		return nil
	}))
}

func (tr *editTrial) open() {
	tr.Store = testutil.Value(Open(tr.path, Options{LayerBytes: 200 << 10}))
	tr.pins = map[*Snapshot]map[string]string{}
}

func TestEditsAndOverlaysInStepsLookCompleteAtOnce(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			tr := &editTrial{
				costRig: costRig{T: t}, rng: rand.New(rand.NewPCG(seed, 7)), path: filepath.Join(t.TempDir(), "store.db"),
				values: map[string]string{}, changedAt: map[string]int{}, revisions: []Revision{0},
				withOverlays: seed > 0, staged: map[string][]Mutation{},
			}
			tr.open()
			masked, mostOverlays := 0, 0
			for i := range 400 {
				tr.step()
				masked += tr.deferred.masks.byLow.Len()
				mostOverlays = max(mostOverlays, len(tr.deferred.overlays.published))
				if i%100 == 99 {
					testutil.Must(t, tr.Close())
					tr.open()
				}
				tr.pins[tr.Pin()] = maps.Clone(tr.values)
				for _, snapshot := range slices.SortedFunc(maps.Keys(tr.pins), func(a, b *Snapshot) int { return int(a.rev - b.rev) }) {
					tr.compare(snapshot, tr.pins[snapshot])
					if tr.rng.IntN(4) == 0 {
						snapshot.Release()
						delete(tr.pins, snapshot)
					}
				}
				tr.checkWatch()
			}
			for found := true; found; {
				_, found = tr.sweep()
			}
			tr.compare(tr.Pin(), tr.values)
			tr.write(func(b *Batch) {
				for _, id := range b.StagedIDs() {
					b.Unstage(id)
				}
				if left := b.ScanUnversioned([]byte{overlayPrefix}, nil); left.Next() || (tr.withOverlays && mostOverlays < 2) {
					t.Errorf("met at most %d overlays at once, and %q is left", mostOverlays, left.Key())
				}
			})
			liveBytes := tr.liveBytes()
			if masked == 0 || tr.sweptReplacement == 0 || !tr.deferred.masks.isEmpty() || tr.Position().LiveBytes != liveBytes {
				t.Errorf("met %d masks, and ends with %d and %d live bytes, want %d", masked, tr.deferred.masks.byLow.Len(), tr.Position().LiveBytes, liveBytes)
			}
			testutil.Must(t, tr.Close())
		})
	}
}
