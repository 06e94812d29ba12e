package store

import (
	"bytes"
	"encoding/binary"
)

// An Edit changes any number of keys in a batch. What a change replaces has to
// move to the history, and that takes from the Budget. A change that does not fit
// becomes a mask, so readers still see the whole edit at once. Finish must follow.
type Edit struct {
	batch *Batch
	// masked spans all that was left to a job. Its low is empty while nothing was.
	masked keyRange
}

// NewEdit starts an edit.
func (b *Batch) NewEdit() Edit { return Edit{batch: b} }

// Put is Batch.Put.
func (e *Edit) Put(key []byte, value ...[]byte) {
	size := 0
	for _, part := range value {
		size += len(part)
	}
	e.batch.reviseForecastsAt(key, len(key)+size)
	e.supersedeKey(key)
	if e.payToReplace(key, size) {
		e.batch.Put(key, value...)
		return
	}
	e.mask(onlyKey(key), maskState{replaces: true, replacement: bytes.Join(value, nil)})
}

// Delete is Batch.Delete.
func (e *Edit) Delete(key []byte) {
	e.batch.reviseForecastsAt(key, 0)
	e.supersedeKey(key)
	if e.payToReplace(key, 0) {
		e.batch.Delete(key)
		return
	}
	e.mask(onlyKey(key), maskState{})
}

func (e *Edit) supersedeKey(key []byte) {
	if len(e.batch.overlays.published) > 0 {
		e.batch.supersedeOverlays(onlyKey(key))
	}
}

// payToReplace reports whether the value of key can be replaced now by one of the
// given size. It is free unless the old value is much the larger. If it can, the
// batch keeps the lookup for the write that follows.
func (e *Edit) payToReplace(key []byte, size int) bool {
	b := e.batch
	old := b.peekLive(key)
	if old != nil && old.valueSize() >= size+unitBytes {
		b.Budget.Refill()
		if !b.Budget.Take(old.valueSize() - size) {
			return false
		}
	}
	b.prepareToReplace(key, old)
	return true
}

// DeleteRange deletes the keys with low <= key < high.
func (e *Edit) DeleteRange(low, high []byte) {
	if bytes.Compare(low, high) >= 0 {
		return
	}
	b := e.batch
	b.Budget.Refill()
	r := keyRange{low: string(low), high: string(high)}
	isOverlaid := b.supersedeOverlays(r)
	liveBefore := b.pos.LiveBytes
	stoppedAt := b.eachOlder(r, b.Rev()+1, b.deleteExisting)
	freed := liveBefore - b.pos.LiveBytes
	if isOverlaid || stoppedAt != "" {
		freed = unknownBytes
	}
	b.reviseForecastsIn(r, freed)
	if stoppedAt == "" {
		return
	}
	// The mask ends at the last key, or its job would chase a writer that appends.
	last, _ := b.scan([]byte(stoppedAt), high, true, live).nextVersion()
	e.mask(keyRange{low: stoppedAt, high: onlyKey(last).high}, maskState{})
}

func (e *Edit) mask(r keyRange, state maskState) {
	e.batch.addMask(r, state)
	if e.masked.low == "" || r.low < e.masked.low {
		e.masked.low = r.low
	}
	e.masked.high = max(e.masked.high, r.high)
}

// Finish starts a SweepJob, if anything is left for one.
func (e *Edit) Finish() {
	if e.masked.low == "" {
		return
	}
	name := binary.BigEndian.AppendUint64([]byte{SweepJob}, uint64(e.batch.Rev()))
	e.batch.putSweep(Job(name), e.masked)
}
