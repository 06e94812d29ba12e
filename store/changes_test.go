package store

import (
	"bytes"
	"fmt"
	"strconv"
	"testing"

	"kvd/internal/testutil"
)

// padded returns a value of at least size bytes that names its revision.
func padded(rev Revision, size int) []byte {
	return append(make([]byte, size), strconv.Itoa(int(rev))...)
}

func TestReplayReadsInProportionToWhatItYields(t *testing.T) {
	for _, c := range []struct {
		name                   string
		keys, size, writes     int
		perView, bytesPerEvent int
	}{
		{"large values, one at a time", 1, 32 << 10, 100, 1, 4 * 33 << 10},
		{"large values, all at once", 1, 32 << 10, 100, 100, 3 * 33 << 10},
		{"small values, one at a time", 1, 10, 3000, 1, 2 * changeChunk * 40},
		{"small values of many keys", 50, 10, 3000, 300, 2 * 40},
	} {
		s := open(t, tempPath(t), Options{})
		update(t, s, func(b *Batch) {
			for i := range c.writes {
				b.Put(fmt.Append(nil, "k", i%c.keys), padded(Revision(i+1), c.size))
			}
		})
		everything := func([]byte) (matches, overBudget bool) { return true, false }
		yielded, read := 0, 0
		take := func(change Change) bool {
			yielded++
			if !bytes.Equal(change.Value, padded(Revision(yielded), c.size)) {
				t.Fatalf("%s: change %d has the wrong value", c.name, yielded)
			}
			return yielded%c.perView != 0
		}
		for next := Revision(1); int(next) <= c.writes; {
			testutil.Must(t, s.View(func(v *View) error {
				r := newReplay(v, next)
				next = r.run(everything, take)
				read += r.bytes
				if r.bytes > replayBytes+4*c.size+blockBytes {
					t.Errorf("%s: one view read %d bytes", c.name, r.bytes)
				}
				return nil
			}))
		}
		if yielded != c.writes || read/yielded > c.bytesPerEvent {
			t.Errorf("%s: %d changes took %d bytes each", c.name, yielded, read/yielded)
		}
	}
}

func TestReplayOfASmallValueLeavesALargeOneAheadUnread(t *testing.T) {
	s := open(t, tempPath(t), Options{})
	update(t, s, func(b *Batch) {
		b.Put([]byte("large"), make([]byte, replayBytes))
		b.Put([]byte("small"), []byte("1"))
		b.Put([]byte("large"), nil)
		b.Put([]byte("small"), []byte("2"))
	})
	testutil.Must(t, s.View(func(v *View) error {
		var got string
		r := newReplay(v, 2)
		r.run(func([]byte) (bool, bool) { return true, false }, func(c Change) bool {
			got = string(c.Value)
			return false
		})
		if got != "1" || r.bytes > 2*blockBytes {
			t.Errorf("the value %q took %d bytes", got, r.bytes)
		}
		return nil
	}))
}
