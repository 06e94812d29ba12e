package main

import (
	"context"
	"errors"
	"iter"
	"slices"
	"testing"
)

// scripted is a connection that answers with what a test gives it.
type scripted struct {
	value []byte
	rev   int64
	err   error
}

func (s *scripted) put(_ context.Context, _ string, value []byte) (int64, error) {
	s.value = slices.Clone(value)
	return s.rev, s.err
}

func (s *scripted) get(context.Context, string) ([]byte, int64, error) { return s.value, s.rev, s.err }
func (s *scripted) close()                                             {}

func sequence(entries ...entry) iter.Seq2[entry, error] {
	return func(yield func(entry, error) bool) {
		for _, e := range entries {
			if !yield(e, nil) {
				return
			}
		}
	}
}

func (d *dataset) entry(i int, stamp uint32, rev int64) entry {
	return entry{d.key(i), d.fill(d.newValue(), i, stamp), rev}
}

func expectWrong(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, errWrong) {
		t.Errorf("%s: got %v, want a wrong reply", what, err)
	}
}

func expectRight(t *testing.T, what string, err error) {
	t.Helper()
	if err != nil {
		t.Errorf("%s: %v", what, err)
	}
}

func TestWriteNeedsARisingRevision(t *testing.T) {
	d := newDataset("/k/", 2)
	w := d.newWriter()
	expectRight(t, "first write", w.write(t.Context(), &scripted{rev: 5}, 0))
	expectWrong(t, "the caller's revision again", w.write(t.Context(), &scripted{rev: 5}, 1))
	expectWrong(t, "below the key's revision", d.newWriter().write(t.Context(), &scripted{rev: 4}, 0))
}

func TestReadNeedsTheLastWrite(t *testing.T) {
	d, server := newDataset("/k/", 2), &scripted{rev: 5}
	loaded := d.entry(0, 0, 1)
	expectRight(t, "as loaded", d.check(0, loaded.value, loaded.rev))
	expectRight(t, "write", d.newWriter().write(t.Context(), server, 0))
	expectRight(t, "as written", d.read(t.Context(), server, 0))

	expectWrong(t, "stale", d.check(0, loaded.value, loaded.rev))
	expectWrong(t, "stale value", d.check(0, loaded.value, 5))
	expectWrong(t, "other revision", d.check(0, server.value, 6))
	expectWrong(t, "missing", d.check(0, nil, 0))
	expectWrong(t, "other key's", d.check(1, loaded.value, 1))
	server.value[valueSize-1]++
	expectWrong(t, "damaged", d.read(t.Context(), server, 0))
}

func TestFailedWriteMayHaveHappened(t *testing.T) {
	d, server := newDataset("/k/", 1), &scripted{rev: 5}
	expectRight(t, "write", d.newWriter().write(t.Context(), server, 0))
	server.err = errors.New("lost")
	if err := d.newWriter().write(t.Context(), server, 0); !errors.Is(err, server.err) {
		t.Fatalf("got %v, want the connection's error", err)
	}
	expectRight(t, "later revision", d.check(0, server.value, 6))
	expectWrong(t, "earlier revision", d.check(0, server.value, 4))
}

func TestScanNeedsEveryKeyOnceInOrder(t *testing.T) {
	d := newDataset("/k/", 2)
	a, b := d.entry(0, 0, 1), d.entry(1, 0, 2)
	expectRight(t, "whole", d.checkScan(sequence(a, b)))
	expectWrong(t, "short", d.checkScan(sequence(a)))
	expectWrong(t, "repeated", d.checkScan(sequence(a, b, b)))
	expectWrong(t, "swapped", d.checkScan(sequence(b, a)))
	expectWrong(t, "other value", d.checkScan(sequence(a, d.entry(1, 9, 2))))
}

func TestWatchNeedsEveryEventOnceInOrder(t *testing.T) {
	d := newDataset("/w/", 2)
	first, second, third := d.entry(0, 1, 10), d.entry(0, 2, 11), d.entry(0, 3, 12)
	for name, c := range map[string]struct {
		events   []entry
		accepted int
	}{
		"whole":            {[]entry{first, second, third}, 3},
		"gap":              {[]entry{first, third}, 1},
		"repeat":           {[]entry{first, first, second}, 1},
		"falling revision": {[]entry{first, d.entry(0, 2, 9)}, 1},
		"other key":        {[]entry{d.entry(1, 1, 10)}, 0},
	} {
		accepted := 0
		expectWrong(t, name, followEvents(d, 0, sequence(c.events...), func() { accepted++ })) // so is any end
		if accepted != c.accepted {
			t.Errorf("%s: accepted %d events, want %d", name, accepted, c.accepted)
		}
	}
}

func TestRowNeedsEveryCell(t *testing.T) {
	want := []byte("new")
	row := slices.Repeat([][]byte{want}, len(columns))
	expectRight(t, "whole", checkRow(row, want))
	expectWrong(t, "short", checkRow(row[1:], want))
	row[7] = []byte("old")
	expectWrong(t, "mixed", checkRow(row, want))
}
