package store

import (
	"bytes"
	"encoding/binary"

	"kvd/internal/codec"
)

// SweepJob is the kind of the job that deletes the keys which a range deletion has hidden.
const SweepJob = 's'

// deleteChunk is how many keys are collected before they are deleted. They
// cannot be deleted as they are found, since a write invalidates the cursor.
const deleteChunk = 256

// A Deletion deletes keys and ranges in a batch. Readers see all of it at once,
// however much of the work its Budget leaves to a job. Finish must follow.
type Deletion struct {
	batch *Batch
	// masked spans all that was left to the job. Its low is empty while nothing was.
	masked keyRange
}

// NewDeletion starts a deletion.
func (b *Batch) NewDeletion() Deletion { return Deletion{batch: b} }

// Key is Batch.Delete, but leaves a large value to the job if need be.
func (d *Deletion) Key(key []byte) {
	b := d.batch
	b.Budget.Refill()
	b.Get(key)
	if b.cached == nil || b.Budget.Take(b.cached.valueSize()) {
		b.Delete(key)
		return
	}
	d.mask(keyRange{low: string(key), high: string(key) + "\x00"})
}

// Range deletes the keys with low <= key < high.
func (d *Deletion) Range(low, high []byte) {
	d.batch.Budget.Refill()
	if bytes.Compare(low, high) >= 0 {
		return
	}
	r := keyRange{low: string(low), high: string(high)}
	r.low = d.batch.deleteOlder(r, d.batch.Rev()+1)
	if r.low != "" {
		d.mask(r)
	}
}

func (d *Deletion) mask(r keyRange) {
	d.batch.addMask(r)
	if d.masked.low == "" || r.low < d.masked.low {
		d.masked.low = r.low
	}
	d.masked.high = max(d.masked.high, r.high)
}

// Finish starts the job, if anything is left for one.
func (d *Deletion) Finish() {
	if d.masked.low == "" {
		return
	}
	name := binary.BigEndian.AppendUint64([]byte{SweepJob}, uint64(d.batch.Rev()))
	d.batch.putSweep(Job(name), d.masked)
}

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
		if !b.Budget.Take(len(m.low)) {
			break
		}
		stoppedAt := b.deleteOlder(m.keyRange, m.value.rev)
		b.shortenMask(m, stoppedAt)
		if stoppedAt != "" {
			break
		}
	}
	b.putSweep(job, left)
}

// deleteOlder deletes the keys of r, hidden or not, that were last written before
// rev. It returns the key at which the budget ran out, or "" if it did not.
func (b *Batch) deleteOlder(r keyRange, rev Revision) (stoppedAt string) {
	for {
		keys, next, paid := b.collectOlder(r, rev)
		for _, key := range keys {
			b.deleteExisting(key)
			b.Spill()
		}
		if next == "" || !paid {
			return next
		}
		r.low = next
	}
}

// collectOlder returns the first keys for deleteOlder, and the key after them,
// if any. paid is false if the budget does not reach to that one.
func (b *Batch) collectOlder(r keyRange, rev Revision) (keys [][]byte, next string, paid bool) {
	c := b.scanVersions(r, live)
	for len(keys) < deleteChunk {
		key, newest := c.nextVersion()
		if key == nil {
			return keys, "", true
		}
		if !b.Budget.Take(len(key) + newest.rec.valueSize()) {
			return keys, string(key), false
		}
		if newest.rec.rev() < rev {
			keys = append(keys, bytes.Clone(key))
		}
	}
	last := keys[len(keys)-1]
	return keys, string(last) + "\x00", true
}

// deleteExisting deletes a key that has a value. If a mask hides that, then to
// readers the key was deleted at the mask's revision. Its dead record says so
// (see version.changedAt).
func (b *Batch) deleteExisting(key []byte) {
	b.Get(key)
	m, hidden := b.hiddenBy(key, b.cached.rev())
	if !hidden {
		b.Delete(key)
		return
	}
	b.bury(key, binary.AppendUvarint(nil, uint64(m.value.rev)))
}
