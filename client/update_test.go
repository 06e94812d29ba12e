package client_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"kvd/client"
	"kvd/internal/limits"
	"kvd/internal/testutil"
)

func TestUpdateThatReplacesARowConflictsWithAnother(t *testing.T) {
	t.Parallel()
	k, ctx := dial(t, ownNode(t)).Keyspace("shop"), t.Context()
	runs := 0
	testutil.Must(t, k.Update(ctx, func(tx *client.Tx) error {
		testutil.Must(t, tx.Delete(ctx, "t", "k"))
		runs++
		if runs == 1 {
			testutil.Must(t, k.Put(ctx, "t", row("k", "theirs", "")))
		}
		return tx.Put(ctx, "t", row("k", "mine", ""))
	}))
	if got, err := k.Get(ctx, "t", "k"); len(got.Columns) != 1 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestUpdateThatOnlyDeletesAMissingRowIsChecked(t *testing.T) {
	t.Parallel()
	k, ctx := dial(t, ownNode(t)).Keyspace("shop"), t.Context()
	runs := 0
	testutil.Must(t, k.Update(ctx, func(tx *client.Tx) error {
		testutil.Must(t, tx.Delete(ctx, "t", "k"))
		runs++
		if runs == 1 {
			testutil.Must(t, k.Put(ctx, "t", row("k", "c", "")))
		}
		return nil
	}))
	wantError(t, errOf(k.Get(ctx, "t", "k")), client.ErrNotFound)
}

// pair is two rows that every commit leaves equal.
type pair struct {
	t       *testing.T
	k       *client.Keyspace
	version int
}

func newPair(t *testing.T) *pair {
	p := &pair{t: t, k: dial(t, ownNode(t)).Keyspace("shop")}
	p.change()
	return p
}

func (p *pair) change() {
	p.version++
	value := fmt.Sprint(p.version)
	testutil.Must(p.t, p.k.Put(p.t.Context(), "t", row("a", "c", value), row("b", "c", value)))
}

// looksEqual reads both rows. If disturb is set, a commit comes between the two reads.
func (p *pair) looksEqual(tx *client.Tx, disturb bool) bool {
	a := testutil.Value(tx.Get(p.t.Context(), "t", "a"))
	if disturb {
		p.change()
	}
	b := testutil.Value(tx.Get(p.t.Context(), "t", "b"))
	return string(a.Value("c")) == string(b.Value("c"))
}

func TestUpdateRepeatsARunThatSawAMixOfStates(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	for name, onMix := range map[string]func() error{
		"fails":          func() error { return errors.New("the rows differ") },
		"panics":         func() error { panic("the rows differ") },
		"writes nothing": func() error { return nil },
	} {
		runs := 0
		err := p.k.Update(t.Context(), func(tx *client.Tx) error {
			runs++
			if !p.looksEqual(tx, runs == 1) {
				return onMix()
			}
			return nil
		})
		if err != nil || runs != 2 {
			t.Errorf("a function that %s: %v after %d runs", name, err, runs)
		}
	}
}

func TestUpdatePassesOnAFailureThatRestsOnOneState(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	ctx, cancel := context.WithCancel(t.Context())
	refused := errors.New("refused")
	runs := 0
	wantError(t, p.k.Update(ctx, func(tx *client.Tx) error {
		runs++
		p.looksEqual(tx, false)
		cancel()
		return refused
	}), refused)

	defer func() {
		if got := recover(); got != "bug" || runs != 2 {
			t.Errorf("recovered %v, and the two functions ran %d times", got, runs)
		}
	}()
	_ = p.k.Update(t.Context(), func(tx *client.Tx) error {
		runs++
		p.looksEqual(tx, false)
		panic("bug")
	})
}

func TestUpdateThatOnlyReadsEndsUnderConstantWrites(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	equal := false
	testutil.Must(t, p.k.Update(t.Context(), func(tx *client.Tx) error {
		equal = p.looksEqual(tx, true)
		return nil
	}))
	if !equal {
		t.Error("the last run saw a mix of states")
	}
}

func TestUpdateNeverCommitsWritesThatRestOnAnOldSnapshot(t *testing.T) {
	t.Parallel()
	p, ctx := newPair(t), t.Context()
	disturb := true
	testutil.Must(t, p.k.Update(ctx, func(tx *client.Tx) error {
		a := testutil.Value(tx.Get(ctx, "t", "a"))
		if !p.looksEqual(tx, disturb) {
			return nil
		}
		disturb = false // only a run on a snapshot gets here while it is disturbed
		return tx.Put(ctx, "t", row("copy", "c", string(a.Value("c"))))
	}))
	if got, err := p.k.Get(ctx, "t", "copy"); string(got.Value("c")) != fmt.Sprint(p.version) {
		t.Errorf("got %s, %v at version %d", got.Value("c"), err, p.version)
	}
}

func TestUpdateDeletesMoreRowsThanItCouldWatch(t *testing.T) {
	t.Parallel()
	k, ctx := dial(t, ownNode(t)).Keyspace("shop"), t.Context()
	padding := strings.Repeat("k", limits.TableKey-8)
	testutil.Must(t, k.Update(ctx, func(tx *client.Tx) error {
		// A watch holds its key twice.
		for i := range limits.TxnWrites/(2*len(padding)) + 1 {
			if err := tx.Delete(ctx, "t", fmt.Sprint(i, padding)); err != nil {
				return err
			}
		}
		return nil
	}))
}

func TestUpdateThatDeletesManyRowsIgnoresWritesElsewhere(t *testing.T) {
	t.Parallel()
	k, ctx := dial(t, ownNode(t)).Keyspace("shop"), t.Context()
	padding := strings.Repeat("k", limits.TableKey-16)
	oldKey := func(i int) string { return fmt.Sprint("old/", i, padding) }
	const rows = 300 // more than are watched one by one
	for written, wantRuns := range map[string]int{"new/1": 1, oldKey(rows - 1): 2} {
		runs := 0
		testutil.Must(t, k.Update(ctx, func(tx *client.Tx) error {
			for i := range rows {
				testutil.Must(t, tx.Delete(ctx, "t", oldKey(i)))
			}
			runs++
			if runs == 1 {
				return k.Put(ctx, "t", row(written, "c", ""))
			}
			return nil
		}))
		if runs != wantRuns {
			t.Errorf("%d runs after a write to %.8s, want %d", runs, written, wantRuns)
		}
	}
}

func TestUpdateRepeatsARunThatPanickedAfterItsNodeWasLost(t *testing.T) {
	t.Parallel()
	addr, ctx := ownNode(t), t.Context()
	first := newRelay(t, addr)
	k := dial(t, first.addr(), addr).Keyspace("shop")
	testutil.Must(t, k.Put(ctx, "t", row("k", "c", "v")))
	testutil.Must(t, k.Update(ctx, func(tx *client.Tx) error {
		first.crash()
		found, _ := tx.Get(ctx, "t", "k")
		return tx.Put(ctx, "t", row("copy", found.Columns[0].Name, ""))
	}))
}
