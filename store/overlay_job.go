package store

import "slices"

// OverlayJob is the kind of the job that writes a published overlay to the versions.
const OverlayJob = 'o'

// WriteOverlay goes on with an OverlayJob, for as long as the budget lasts. Overlays
// must be written in their order, so it works on the oldest, whichever job's turn it is.
func (b *Batch) WriteOverlay(job Job) {
	if len(b.overlays.published) == 0 {
		b.EndJob(job) // a salvage has dropped the overlay
		return
	}
	set := b.ownOverlays()
	o := set.published[0]
	liveBefore := b.pos.LiveBytes
	written := b.writeMutations(o)
	o.growth -= b.pos.LiveBytes - liveBefore
	if !written {
		b.saveOverlay(o)
		return
	}
	forgotten := b.forgetSuperseded(o)
	if !forgotten {
		b.saveOverlay(o)
		return
	}
	set.published = slices.Delete(set.published, 0, 1)
	b.deleteOverlay(o)
	b.EndJob(o.job())
}

// writeMutations moves o.from on, and reports whether it has passed the last mutation.
func (b *Batch) writeMutations(o *overlay) bool {
	partIndex, index := o.search(o.from)
	for _, p := range o.parts[partIndex:] {
		for ; index < p.len(); index++ {
			stoppedAt := b.writeMutation(o, p.at(index))
			if stoppedAt != "" {
				o.from = stoppedAt
				return false
			}
		}
		index = 0
	}
	if len(o.parts) > 0 { // a salvage may have dropped them all
		o.from = o.span().high
	}
	return true
}

// writeMutation returns the key at which the budget ran out, or "" if it did not.
func (b *Batch) writeMutation(o *overlay, m Mutation) (stoppedAt string) {
	if m.isRange() {
		left := keyRange{low: max(string(m.Key), o.from), high: string(m.End)}
		return b.writeRangeDeletion(o, left)
	}
	old := b.peekLive(m.Key)
	size := len(m.Value)
	if old != nil {
		size = max(size, old.valueSize())
	}
	if !b.Budget.Take(len(m.Key) + size) {
		return string(m.Key)
	}
	b.prepareToReplace(m.Key, old)
	superseded := o.isSuperseded(asString(m.Key))
	switch {
	case superseded && old != nil:
		// The later change stands.
	case superseded, m.Deletes:
		// If a later range deletion has removed a key that only the overlay had, this
		// leaves the record by which AnyChanged can tell.
		b.Delete(m.Key)
	default:
		b.Put(m.Key, m.Value)
	}
	return ""
}

func (b *Batch) writeRangeDeletion(o *overlay, r keyRange) (stoppedAt string) {
	if !b.Budget.Take(len(r.low)) {
		return r.low
	}
	return b.eachOlder(r, b.Rev()+1, func(key []byte) {
		if !o.isSuperseded(asString(key)) {
			b.deleteExisting(key)
		}
	})
}

// forgetSuperseded reports whether the budget was enough to empty o.superseded.
func (b *Batch) forgetSuperseded(o *overlay) bool {
	for {
		r, found := o.superseded.first(keyRange{})
		if !found {
			return true
		}
		if !b.Budget.Take(len(r.low)) {
			return false
		}
		o.superseded.remove(r.low)
		b.saveSuperseded(o, r.low)
	}
}
