package store

import (
	"bytes"

	"kvd/internal/codec"
)

// A mask is a change that did not fit a Budget. It hides every version in its range
// that is older than itself, so to readers a deletion is complete at once. A mask
// over one key may show another value in its place. Keys that are written later
// show as usual, and nobody waits for the job that then changes the hidden keys one
// by one (see Batch.Sweep).
//
// The masks are unversioned entries, with a copy in memory. That copy never
// changes once its batch is complete, and a snapshot keeps the one of its time.
type mask = ranged[maskState]

type maskState struct {
	rev Revision // of the change
	// written says that a key of the range has been written since.
	written     bool
	replaces    bool
	replacement []byte
}

type maskMap = rangeMap[maskState]

// hidesAll reports whether a cursor can pass the mask's whole range with one seek.
func (m maskState) hidesAll() bool { return !m.written && !m.replaces }

// show returns what readers see of an item under the mask.
func (m maskState) show(item Item) (Item, bool) {
	switch {
	case item.Rev > m.rev:
		return item, true
	case m.replaces:
		return Item{Value: m.replacement, Rev: m.rev}, true
	}
	return Item{}, false
}

// addMask takes a revision, and hides all that the range holds now.
func (b *Batch) addMask(r keyRange, state maskState) {
	state.rev = b.Skip()
	b.ownMasks().overwrite(mask{keyRange: r, value: state}, b.saveMask)
}

// noteWrite must precede each write of a value. It cuts the key out of a mask that
// hides all, so that scans can still pass the rest. Past maxSplitMasks it only
// marks the mask, and scans of its range then look at every hidden key.
func (b *Batch) noteWrite(key []byte) {
	const maxSplitMasks = 1024
	m, ok := b.masks.at(asString(key))
	if !ok || !m.value.hidesAll() {
		return
	}
	masks := b.ownMasks()
	if masks.byLow.Len() < maxSplitMasks {
		masks.cut(onlyKey(key), b.saveMask)
		return
	}
	m.value.written = true
	masks.put(m)
	b.saveMask(m.low)
}

// shortenMask makes m start at low, or removes it if low is empty.
func (b *Batch) shortenMask(m mask, low string) {
	b.ownMasks().remove(m.low)
	b.saveMask(m.low)
	if low != "" {
		m.low = low
		b.masks.put(m)
		b.saveMask(low)
	}
}

// ownMasks returns the batch's masks as a map that no reader has.
func (b *Batch) ownMasks() *maskMap {
	if !b.ownsMasks {
		b.masks = b.masks.clone()
		b.ownsMasks = true
	}
	return b.masks
}

// saveMask makes the unversioned entry for low agree with the masks in memory.
func (b *Batch) saveMask(low string) {
	key := append([]byte{maskPrefix}, low...)
	b.spend(len(key))
	m, ok := b.masks.byLow.Get(low)
	if !ok {
		b.DeleteUnversioned(key)
		return
	}
	entry := codec.AppendBytes(nil, m.high)
	entry = codec.AppendUints(entry, uint64(m.value.rev))
	entry = codec.AppendBool(entry, m.value.written)
	entry = codec.AppendBool(entry, m.value.replaces)
	b.PutUnversioned(key, append(entry, m.value.replacement...))
}

// loadMasks reads the masks from the unversioned entries of a file.
func loadMasks(entries entryScanner) *maskMap {
	masks := newRangeMap[maskState]()
	entries(maskPrefix, func(key, entry []byte) {
		in := codec.NewReader(entry)
		r := keyRange{low: string(key), high: in.Text()}
		state := maskState{rev: Revision(in.Uint()), written: in.Bool(), replaces: in.Bool()}
		state.replacement = bytes.Clone(in.Rest())
		masks.put(mask{keyRange: r, value: state})
	})
	return masks
}
