package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"strings"
	"sync/atomic"
)

const (
	keySize   = 16
	valueSize = 256
	stampBits = 24
	// A value is its key, a stamp that tells it from the key's other values, and filler.
	stampEnd = keySize + 4
)

// errWrong marks a reply that fails its check. It ends the run.
var errWrong = errors.New("wrong reply")

func wrong(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errWrong, fmt.Sprintf(format, args...))
}

// A dataset is the keys of one directory and what each must hold. It has no
// pointers for the garbage collector to follow, whatever its size.
type dataset struct {
	dir    string
	keys   string
	filler []byte
	// latest describes each key's last acknowledged write: its stamp in the low
	// stampBits, and its revision above. It is 0 for a key that is as it was loaded.
	latest []atomic.Uint64
	// doubtful is set once a write to the key has failed, since it may yet have happened.
	doubtful []atomic.Bool
}

func newDataset(dir string, size int) *dataset {
	var keys strings.Builder
	keys.Grow(size * keySize)
	for i := range size {
		fmt.Fprintf(&keys, "%s%0*d", dir, keySize-len(dir), i)
	}
	filler := make([]byte, valueSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(filler) // never fails
	return &dataset{
		dir:      dir,
		keys:     keys.String(),
		filler:   filler,
		latest:   make([]atomic.Uint64, size),
		doubtful: make([]atomic.Bool, size),
	}
}

func (d *dataset) size() int { return len(d.latest) }

func (d *dataset) key(i int) string { return d.keys[i*keySize:][:keySize] }

func (d *dataset) newValue() []byte { return bytes.Clone(d.filler) }

// fill turns a value into the one for key i and stamp.
func (d *dataset) fill(value []byte, i int, stamp uint32) []byte {
	copy(value, d.key(i))
	binary.BigEndian.PutUint32(value[keySize:], stamp)
	return value
}

func (d *dataset) expected(i int) (rev int64, stamp uint32) {
	latest := d.latest[i].Load()
	return int64(latest >> stampBits), uint32(latest % (1 << stampBits))
}

// acknowledged records a write of key i, unless a later one is recorded already.
func (d *dataset) acknowledged(i int, rev int64, stamp uint32) {
	packed := uint64(rev)<<stampBits | uint64(stamp)
	for {
		old := d.latest[i].Load()
		if old >= packed {
			return
		}
		swapped := d.latest[i].CompareAndSwap(old, packed)
		if swapped {
			return
		}
	}
}

// load creates every key, batch keys to a transaction.
func (d *dataset) load(ctx context.Context, conns pool, batch int) error {
	batches := (d.size() + batch - 1) / batch
	return inParallel(ctx, batches, len(conns), func(ctx context.Context, n int) error {
		entries := make([]entry, 0, batch)
		for i := n * batch; i < min((n+1)*batch, d.size()); i++ {
			entries = append(entries, entry{key: d.key(i), value: d.fill(d.newValue(), i, 0)})
		}
		return conns.at(n).(loader).create(ctx, entries)
	})
}

// A writer is one caller's sequence of writes.
type writer struct {
	data  *dataset
	value []byte
	rev   int64 // of its last write
}

func (d *dataset) newWriter() *writer { return &writer{data: d, value: d.newValue()} }

// write overwrites key i. The revision must pass the caller's last and the key's.
func (w *writer) write(ctx context.Context, c conn, i int) error {
	d := w.data
	stamp := 1 + rand.Uint32N(1<<stampBits-1)
	floor, _ := d.expected(i)
	floor = max(floor, w.rev)
	rev, err := c.put(ctx, d.key(i), d.fill(w.value, i, stamp))
	if err != nil {
		d.doubtful[i].Store(true)
		return err
	}
	if rev <= floor {
		return wrong("a write of %s got revision %d after %d was acknowledged",
			d.key(i), rev, floor)
	}
	w.rev = rev
	d.acknowledged(i, rev, stamp)
	return nil
}

// read fetches key i and checks it. No write may be under way.
func (d *dataset) read(ctx context.Context, c conn, i int) error {
	value, rev, err := c.get(ctx, d.key(i))
	if err != nil {
		return err
	}
	return d.check(i, value, rev)
}

// check accepts only what the key's last write left.
func (d *dataset) check(i int, value []byte, rev int64) error {
	stamp, err := d.stampOf(i, value)
	if err != nil {
		return err
	}
	wantRev, wantStamp := d.expected(i)
	if stamp == wantStamp && (rev == wantRev || wantRev == 0) {
		return nil
	}
	if rev > wantRev && d.doubtful[i].Load() {
		return nil // a write that reported failure has happened after all
	}
	return wrong("%s has stamp %d at revision %d, want %d at %d",
		d.key(i), stamp, rev, wantStamp, wantRev)
}

// stampOf fails unless value is one of key i's.
func (d *dataset) stampOf(i int, value []byte) (uint32, error) {
	if len(value) != valueSize ||
		string(value[:keySize]) != d.key(i) ||
		!bytes.Equal(value[stampEnd:], d.filler[stampEnd:]) {
		return 0, wrong("%s holds %.24q (%d bytes), which nobody wrote there",
			d.key(i), value, len(value))
	}
	return binary.BigEndian.Uint32(value[keySize:]), nil
}

// checkScan accepts every key, once and in order.
func (d *dataset) checkScan(entries iter.Seq2[entry, error]) error {
	i := 0
	for e, err := range entries {
		if err != nil {
			return err
		}
		if i == d.size() || e.key != d.key(i) {
			return wrong("item %d of a scan is %q", i, e.key)
		}
		if err := d.check(i, e.value, e.rev); err != nil {
			return err
		}
		i++
	}
	if i != d.size() {
		return wrong("a scan returned %d keys of %d", i, d.size())
	}
	return nil
}
