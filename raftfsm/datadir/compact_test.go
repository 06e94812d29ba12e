package datadir

import (
	"bytes"
	"maps"
	"os"
	"strings"
	"testing"

	"kvd/internal/testutil"
	"kvd/raftfsm/machine"
	"kvd/store"
)

func TestCompactShrinksTheStoreAndKeepsItsData(t *testing.T) {
	const bigSize = 1 << 20
	d := newStopped(t)
	applyToStore(t, d.StorePath(), setEntry("/a", strings.Repeat("x", bigSize)))
	// The large value is freed once it is replaced and has left the history.
	header := machine.Header{Term: 1}
	forget := header.Seal(machine.RaiseHorizon(2).Append(nil))
	applyToStore(t, d.StorePath(), setEntry("/a", "small"), forget)
	wantPos := testutil.Value(store.Inspect(d.StorePath()))
	wantBefore := testutil.Value(os.Stat(d.StorePath())).Size()

	before, after, err := Compact(d.Path)
	testutil.Must(t, err)
	wantAfter := testutil.Value(os.Stat(d.StorePath())).Size()
	if before != wantBefore || after != wantAfter {
		t.Errorf("reported %d to %d bytes, want %d to %d", before, after, wantBefore, wantAfter)
	}
	if wantBefore < bigSize || wantAfter > bigSize/4 {
		t.Errorf("the file went from %d to %d bytes", wantBefore, wantAfter)
	}
	if pos := testutil.Value(store.Inspect(d.StorePath())); pos != wantPos {
		t.Errorf("the store is at %+v, want %+v", pos, wantPos)
	}
	wantFiles(t, d.Path, "node.json", "store.db")
	wantTree(t, d.StorePath(), "/a=small")
}

func TestCompactLeavesADamagedStoreAsItIs(t *testing.T) {
	d := newStopped(t)
	damaged := bytes.ReplaceAll(sampleStore(t), []byte("second"), []byte("SECOND"))
	testutil.Must(t, os.WriteFile(d.StorePath(), damaged, 0o600))
	before := contents(t, d.Path)

	_, _, err := Compact(d.Path)
	wantDamage(t, err, d.StorePath())
	if !maps.Equal(contents(t, d.Path), before) {
		t.Error("the directory was changed")
	}
}
