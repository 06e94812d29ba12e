package service

import (
	"testing"

	"kvd/store"
	"kvd/store/storetest"
	"kvd/store/tree"
)

func TestOneTickFollowsTheLastChangeToAFile(t *testing.T) {
	st := storetest.Open(t)
	ticks := ticker{delay: 3}
	expect := func(after string, change func(*store.Batch), wantRound int) {
		t.Helper()
		storetest.Update(t, st, change)
		got := 0
		for round := 1; round <= 10 && got == 0; round++ {
			if ticks.isDue(st) {
				got = round
			}
		}
		if got != wantRound {
			t.Errorf("after %s a tick is due in round %d, want %d", after, got, wantRound)
		}
	}
	const never = 0
	tick := func(b *store.Batch) { b.Skip() }
	expect("nothing", func(*store.Batch) {}, never)
	expect("a write", func(b *store.Batch) { tree.Put(b, "/f", nil, "") }, 4)
	expect("a tick that was lost", func(*store.Batch) {}, 3)
	expect("a tick", tick, never)
	expect("a change to a table", func(b *store.Batch) { b.Put([]byte("t"), nil) }, never)
	expect("a deletion", func(b *store.Batch) { tree.Remove(b, "/f") }, 4)

	withoutHistory := func(b *store.Batch) { b.RaiseHorizon(b.Skip()) }
	expect("a tick that has left the history", withoutHistory, never)
	expect("a revision that has left the history", withoutHistory, 4)
}
