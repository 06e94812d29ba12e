package store

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"kvd/internal/kverr"
)

// The model keeps every change, and replays them to answer any question.
type modelChange struct {
	key, value string // an empty key only takes a revision
	deleted    bool
}

type model struct {
	changes     []modelChange
	unversioned map[string]string
	horizon     Revision
}

func (m model) clone() model {
	return model{slices.Clone(m.changes), maps.Clone(m.unversioned), m.horizon}
}

func (m model) at(rev Revision) map[string]string {
	state := map[string]string{}
	for i, c := range m.changes[:rev] {
		delete(state, c.key)
		if c.key != "" && !c.deleted {
			state[c.key] = fmt.Sprintf("%s=%s@%d", c.key, c.value, i+1)
		}
	}
	return state
}

type trial struct {
	*testing.T
	rng     *rand.Rand
	path    string
	store   *Store
	model   model
	history map[Index]model
	pins    []*Snapshot
}

func (tr *trial) open() {
	s, err := Open(tr.path, Options{LayerBytes: 6 << 10})
	if err != nil {
		tr.Fatal(err)
	}
	tr.store, tr.pins = s, nil
}

func (tr *trial) key() []byte {
	return []byte(fmt.Sprintf("%c%d", 'a'+tr.rng.IntN(4), tr.rng.IntN(1+tr.rng.IntN(12))))
}

func (tr *trial) change(b *Batch, m *model) {
	key := tr.key()
	value := strings.Repeat(string(rune('A'+tr.rng.IntN(26))), tr.rng.IntN(1+tr.rng.IntN(300)))
	if tr.rng.IntN(2) == 0 {
		b.Get(key)
	}
	switch n := tr.rng.IntN(20); {
	case n < 11:
		b.Put(key, []byte(value))
		m.changes = append(m.changes, modelChange{key: string(key), value: value})
	case n < 16:
		b.Delete(key)
		m.changes = append(m.changes, modelChange{key: string(key), deleted: true})
	case n < 17:
		b.Skip()
		m.changes = append(m.changes, modelChange{})
	case n < 19:
		b.PutUnversioned(key, []byte(value))
		m.unversioned[string(key)] = value
	default:
		b.DeleteUnversioned(key)
		delete(m.unversioned, string(key))
	}
}

func (tr *trial) update() {
	index := tr.store.Position().Applied + 1
	err := tr.store.Update(index, func(b *Batch) error {
		for range tr.rng.IntN(1 + tr.rng.IntN(90)) {
			tr.change(b, &tr.model)
			b.Spill()
		}
		if tr.rng.IntN(4) == 0 {
			discarded := tr.model.clone()
			_ = b.Atomically(func() error {
				for range 5 {
					tr.change(b, &discarded)
				}
				return errors.New("undo")
			})
		}
		if tr.rng.IntN(5) == 0 {
			tr.model.horizon = max(tr.model.horizon, b.Rev()-Revision(tr.rng.IntN(600)))
			b.RaiseHorizon(tr.model.horizon)
		}
		return nil
	})
	if err != nil {
		tr.Fatal(err)
	}
	tr.history[index] = tr.model.clone()
}

// crash goes on from a copy of the file as it is now, mid-checkpoint or not.
func (tr *trial) crash() {
	durable := tr.store.Durable()
	image, err := exported(tr.store)
	if err := errors.Join(err, tr.store.Close(), os.WriteFile(tr.path, image, 0o600)); err != nil {
		tr.Fatal(err)
	}
	tr.open()
	applied := tr.store.Position().Applied
	if applied < durable {
		tr.Fatalf("came back at index %d, though %d was durable", applied, durable)
	}
	tr.model = tr.history[applied].clone()
}

func (tr *trial) checkView(v *View) error {
	state := tr.model.at(v.Rev())
	for range 5 {
		key, got := tr.key(), ""
		if item, ok := v.Get(key); ok {
			got = fmt.Sprintf("%s=%s@%d", key, item.Value, item.Rev)
		}
		if got != state[string(key)] {
			return fmt.Errorf("get %s at %d: %q, want %q", key, v.Rev(), got, state[string(key)])
		}
	}
	low, high, pivot, reverse := tr.key(), tr.key(), tr.key(), tr.rng.IntN(2) == 0
	if tr.rng.IntN(2) == 0 {
		low, high = nil, nil
	}
	c := v.Scan(low, high, reverse)
	seek := tr.rng.IntN(3) == 0
	if seek {
		c.Next()
		c.Seek(pivot)
	}
	var got, want []string
	for c.Next() {
		got = append(got, fmt.Sprintf("%s=%s@%d", c.Key(), c.Item().Value, c.Item().Rev))
	}
	for _, key := range slices.Sorted(maps.Keys(state)) {
		if key >= string(low) && (high == nil || key < string(high)) && (!seek || (key < string(pivot)) == reverse) {
			want = append(want, state[key])
		}
	}
	if reverse {
		slices.Reverse(want)
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("scan %s..%s reverse %v at %d:\n%v\nwant\n%v", low, high, reverse, v.Rev(), got, want)
	}
	return nil
}

func (tr *trial) checkReplay(v *View) error {
	from := tr.model.horizon + 1 + Revision(tr.rng.IntN(int(v.Rev()-tr.model.horizon)+1))
	var got, want []modelChange
	for _, c := range tr.model.changes[from-1:] {
		if strings.HasPrefix(c.key, "a") {
			want = append(want, c)
		}
	}
	for next := from; next <= v.Rev(); {
		var err error
		next, err = v.Replay(next, func(key []byte) (bool, bool) { return key[0] == 'a', tr.rng.IntN(200) == 0 }, func(c Change) bool {
			got = append(got, modelChange{string(c.Key), string(c.Value), c.Deleted})
			return tr.rng.IntN(40) > 0
		})
		if err != nil {
			return err
		}
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("replay from %d:\n%v\nwant\n%v", from, got, want)
	}
	return nil
}

func (tr *trial) checkTotals(v *View) error {
	unversioned, liveBytes := map[string]string{}, int64(0)
	for c := v.ScanUnversioned(nil, nil); c.Next(); {
		unversioned[string(c.Key())] = string(c.Item().Value)
	}
	for c := v.Scan(nil, nil, false); c.Next(); {
		liveBytes += int64(len(c.Key()) + len(c.Item().Value))
	}
	if pos := v.Position(); !maps.Equal(unversioned, tr.model.unversioned) || pos.LiveBytes != liveBytes || int(pos.Rev) != len(tr.model.changes) {
		return fmt.Errorf("position %+v with unversioned %v; want %d live bytes, revision %d, unversioned %v", pos, unversioned, liveBytes, len(tr.model.changes), tr.model.unversioned)
	}
	return nil
}

func (tr *trial) check() {
	err := tr.store.View(func(v *View) error { return errors.Join(tr.checkView(v), tr.checkReplay(v), tr.checkTotals(v)) })
	rev := Revision(tr.rng.IntN(len(tr.model.changes) + 1))
	if pin, pinErr := tr.store.PinAt(rev); rev >= tr.model.horizon {
		err, tr.pins = errors.Join(err, pinErr), append(tr.pins, pin)
	} else if !errors.Is(pinErr, kverr.ErrCompacted) {
		tr.Fatalf("pin at %d, before the horizon %d: %v", rev, tr.model.horizon, pinErr)
	}
	if len(tr.pins) > 3 {
		tr.pins[0].Release()
		tr.pins = tr.pins[1:]
	}
	for _, pin := range tr.pins {
		err = errors.Join(err, pin.View(tr.checkView))
	}
	if err != nil {
		tr.Fatal(err)
	}
}

func TestStoreAgreesWithModel(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			tr := &trial{T: t, rng: rand.New(rand.NewPCG(seed, 1)), path: filepath.Join(t.TempDir(), "store.db")}
			tr.model = model{unversioned: map[string]string{}}
			tr.history = map[Index]model{0: tr.model.clone()}
			tr.open()
			for range 150 {
				tr.update()
				switch tr.rng.IntN(25) {
				case 0:
					tr.crash()
				case 1:
					if err := tr.store.Close(); err != nil {
						t.Fatal(err)
					}
					tr.open()
				}
				tr.check()
			}
			if err := tr.store.Close(); err != nil {
				t.Fatal(err)
			}
		})
	}
}
