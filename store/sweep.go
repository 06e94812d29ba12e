package store

import (
	"bytes"
	"encoding/binary"

	"kvd/internal/codec"
)

// SweepJob is the kind of the job that carries out what the masks of an Edit stand for.
const SweepJob = 's'

// sweepChunk is how many keys are collected before they are changed. They
// cannot be changed as they are found, since a write invalidates the cursor.
const sweepChunk = 256

func (b *Batch) putSweep(job Job, left keyRange) {
	progress := codec.AppendBytes(nil, left.low)
	b.PutJob(job, append(progress, left.high...))
}

// Sweep goes on with a SweepJob, for as long as the budget lasts.
func (b *Batch) Sweep(job Job, progress []byte) {
	in := codec.NewReader(progress)
	left := keyRange{low: in.Text(), high: string(in.Rest())}
	for {
		m, ok := b.masks.first(left)
		if !ok {
			b.EndJob(job)
			return
		}
		left.low = m.low
		swept := b.sweepMask(m)
		if !swept {
			b.putSweep(job, left)
			return
		}
	}
}

// sweepMask reports whether the budget was enough for all of m, which is then gone.
func (b *Batch) sweepMask(m mask) bool {
	if !b.Budget.Take(len(m.low)) {
		return false
	}
	change := b.deleteExisting
	if m.value.replaces {
		change = func(key []byte) { b.Put(key, m.value.replacement) }
	}
	stoppedAt := b.eachOlder(m.keyRange, m.value.rev, change)
	if stoppedAt != m.low {
		b.shortenMask(m, stoppedAt)
	}
	return stoppedAt == ""
}

// eachOlder calls change for the keys of r, hidden or not, that were last written
// before rev. It returns the key at which the budget ran out, or "" if it did not.
func (b *Batch) eachOlder(r keyRange, rev Revision, change func(key []byte)) (stoppedAt string) {
	for {
		keys, next, paid := b.collectOlder(r, rev)
		for _, key := range keys {
			change(key)
			b.Spill()
		}
		if next == "" || !paid {
			return next
		}
		r.low = next
	}
}

// collectOlder returns the first keys for eachOlder, and the key after them,
// if any. paid is false if the budget does not reach to that one.
func (b *Batch) collectOlder(r keyRange, rev Revision) (keys [][]byte, next string, paid bool) {
	defer b.store.fatalOnDamage()
	c := b.scanVersions(r, live)
	c.unchecked = true
	for len(keys) < sweepChunk {
		key, newest := c.nextVersion()
		if key == nil {
			return keys, "", true
		}
		if !b.Budget.Take(len(key) + newest.rec.valueSize()) {
			return keys, string(key), false
		}
		mustBeIntact(key, newest.rec)
		if newest.rec.rev() < rev {
			keys = append(keys, bytes.Clone(key))
		}
	}
	return keys, onlyKey(keys[len(keys)-1]).high, true
}

// deleteExisting deletes a key that has a value. If a mask hides that, then to
// readers the key was deleted at the mask's revision. Its dead record says so
// (see version.changedAt).
func (b *Batch) deleteExisting(key []byte) {
	if _, visible := b.Get(key); visible {
		b.Delete(key)
		return
	}
	m, _ := b.masks.at(asString(key))
	b.bury(key, binary.AppendUvarint(nil, uint64(m.value.rev)))
}
