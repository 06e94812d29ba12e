package store

import (
	"slices"
	"sort"
)

// An overlay is a set of mutations that is too large for one batch, and must still
// take effect at once. It goes through three stages:
//
//  1. It is staged, a part in each batch. Readers do not see it.
//  2. One batch publishes it, which takes constant time. From then on readers see
//     its mutations laid over the stored versions.
//  3. A job writes the mutations to the versions, in key order, and removes the
//     overlay. To readers that changes nothing.
//
// Nobody waits for the job. An Edit that comes meanwhile marks its keys as
// superseded, so that neither readers nor the job take them from the overlay. A later
// overlay lies on top of an earlier one, and is written after it.
//
// Overlays are unversioned entries, with a copy in memory. As with masks, that copy
// never changes once its batch is complete, and a snapshot keeps the one of its time.
type overlay struct {
	id    string
	parts []*part  // in key order
	rev   Revision // at which it was published; 0 while it is staged
	forecast
	// from is the key at which the job goes on. The mutations before it are written.
	from string
	// superseded holds the ranges that were changed since, with the revision of that.
	superseded *rangeMap[Revision]
}

// search returns the place of the first mutation that ends after key. If there is
// none, the part is len(o.parts).
func (o *overlay) search(key string) (partIndex, index int) {
	partIndex = sort.Search(len(o.parts), func(i int) bool {
		return o.parts[i].last().endsAfter(key)
	})
	if partIndex == len(o.parts) {
		return partIndex, 0
	}
	p := o.parts[partIndex]
	index = sort.Search(p.len(), func(i int) bool { return p.at(i).endsAfter(key) })
	return partIndex, index
}

// first returns the first unwritten mutation that overlaps r.
func (o *overlay) first(r keyRange) (Mutation, bool) {
	low := max(r.low, o.from)
	partIndex, index := o.search(low)
	if partIndex == len(o.parts) {
		return Mutation{}, false
	}
	m := o.parts[partIndex].at(index)
	return m, r.endsAfter(max(low, asString(m.Key)))
}

// lastBefore returns the last mutation that ends at or before key, or the very last
// if key is empty. It may have been written.
func (o *overlay) lastBefore(key string) (Mutation, bool) {
	partIndex, index := len(o.parts), 0
	if key != "" {
		partIndex, index = o.search(key)
	}
	switch {
	case index > 0:
		return o.parts[partIndex].at(index - 1), true
	case partIndex > 0:
		return o.parts[partIndex-1].last(), true
	}
	return Mutation{}, false
}

// span returns the range from the first mutation to the end of the last. o must have a part.
func (o *overlay) span() keyRange {
	last := o.parts[len(o.parts)-1].last()
	high := max(onlyKey(last.Key).high, string(last.End))
	return keyRange{low: string(o.parts[0].at(0).Key), high: high}
}

// at returns the mutation that readers must apply to key, if there is one.
func (o *overlay) at(key string) (Mutation, bool) {
	m, found := o.first(keyRange{low: key})
	if !found || key < o.from || key < asString(m.Key) {
		return Mutation{}, false
	}
	return m, !o.isSuperseded(key)
}

func (o *overlay) isSuperseded(key string) bool {
	_, superseded := o.superseded.at(key)
	return superseded
}

// changesSince reports whether the overlay stands for a change to r after rev. That
// includes the deletion of a range, for the keys that only the overlay had.
func (o *overlay) changesSince(r keyRange, rev Revision) (found bool) {
	if o.rev > rev {
		_, found = o.first(r)
		return found
	}
	o.superseded.each(r, func(later ranged[Revision]) bool {
		if later.value > rev {
			_, found = o.first(r.intersect(later.keyRange))
		}
		return !found
	})
	return found
}

// size returns the memory that the parts take.
func (o *overlay) size() (bytes int) {
	for _, p := range o.parts {
		bytes += p.size()
	}
	return bytes
}

// An overlaySet holds all the overlays of a store. The zero value is empty.
type overlaySet struct {
	staged    []*overlay // by id
	published []*overlay // oldest first
}

// clone returns a set whose overlays may be changed. Their parts are shared.
func (s overlaySet) clone() overlaySet {
	return overlaySet{staged: cloneOverlays(s.staged), published: cloneOverlays(s.published)}
}

func cloneOverlays(overlays []*overlay) []*overlay {
	clones := make([]*overlay, len(overlays))
	for i, o := range overlays {
		clone := *o
		clone.parts = slices.Clip(o.parts)
		clone.superseded = o.superseded.clone()
		clones[i] = &clone
	}
	return clones
}

// overlaid returns what the overlays make of key. If covered is false they leave it
// to the stored versions.
func (v *View) overlaid(key []byte) (item Item, exists, covered bool) {
	for _, o := range slices.Backward(v.overlays.published) {
		m, found := o.at(asString(key))
		if found {
			return Item{Value: m.Value, Rev: o.rev}, !m.Deletes, true
		}
	}
	return Item{}, false, false
}

// anyOverlaid reports whether an overlay stands for a change to a watched key.
func (v *View) anyOverlaid(watched *rangeMap[Revision]) (found bool) {
	for _, o := range v.overlays.published {
		watched.each(keyRange{}, func(w ranged[Revision]) bool {
			v.spend(len(w.low))
			found = found || o.changesSince(w.keyRange, w.value)
			return !found
		})
	}
	return found
}
