package store

import (
	"cmp"
	"encoding/binary"
	"slices"
)

// Staging says how far the staging of an overlay has got. It is zero if that has not begun.
type Staging struct {
	Parts int
	// Growth is what the parts would add to the live bytes if they were published now.
	// It may be overstated.
	Growth int64
}

// findStaged returns where the staged overlay of that id is, or would be.
func (s overlaySet) findStaged(id string) (index int, found bool) {
	return slices.BinarySearchFunc(s.staged, id, func(o *overlay, id string) int {
		return cmp.Compare(o.id, id)
	})
}

// Staging describes the staged overlay of that id.
func (v *View) Staging(id string) Staging {
	i, found := v.overlays.findStaged(id)
	if !found {
		return Staging{}
	}
	o := v.overlays.staged[i]
	return Staging{Parts: len(o.parts), Growth: o.growth}
}

// StagedIDs returns the ids of the overlays that are staged, in order.
func (v *View) StagedIDs() (ids []string) {
	for _, o := range v.overlays.staged {
		ids = append(ids, o.id)
	}
	return ids
}

// Stage adds a part to the overlay of that id, or begins it. It does nothing and
// reports false unless there are mutations, in key order, that overlap neither each
// other nor the earlier parts.
func (b *Batch) Stage(id string, mutations []Mutation) bool {
	var previous Mutation
	i, found := b.overlays.findStaged(id)
	if found {
		previous, _ = b.overlays.staged[i].lastBefore("")
	}
	isPublished := slices.ContainsFunc(b.overlays.published, func(o *overlay) bool {
		return o.id == id
	})
	if isPublished || len(mutations) == 0 || !ascend(previous, mutations) {
		return false
	}
	set := b.ownOverlays()
	if !found {
		set.staged = slices.Insert(set.staged, i, newOverlay(id))
	}
	o := set.staged[i]
	p := indexPart(uint32(len(o.parts)), encodePart(mutations))
	b.spend(len(p.data))
	b.PutUnversioned(o.partKey(p), p.data)
	b.active.partBytes += len(p.data)
	o.parts = append(o.parts, p)
	for _, m := range mutations {
		o.forecast = b.forecastWith(o.forecast, m)
	}
	b.saveOverlay(o)
	return true
}

// Publish takes a revision, at which all of a staged overlay takes effect. It starts
// the OverlayJob that writes it. The overlay must have a part.
func (b *Batch) Publish(id string) {
	o := b.takeStaged(id)
	b.reviseForecastsIn(o.span(), o.freed)
	b.reviseFreedIn(o.span(), o.added())
	o.rev = b.Skip()
	b.overlays.published = append(b.overlays.published, o)
	b.saveOverlay(o)
	b.PutJob(o.job(), nil)
}

// Unstage discards a staged overlay, if there is one of that id.
func (b *Batch) Unstage(id string) {
	if _, found := b.overlays.findStaged(id); found {
		b.deleteOverlay(b.takeStaged(id))
	}
}

func (b *Batch) takeStaged(id string) *overlay {
	set := b.ownOverlays()
	i, _ := set.findStaged(id)
	o := set.staged[i]
	set.staged = slices.Delete(set.staged, i, i+1)
	return o
}

// supersedeOverlays must precede each change to r that is later than the overlays.
// It reports whether any of them has a mutation there.
func (b *Batch) supersedeOverlays(r keyRange) (found bool) {
	for i := range b.overlays.published {
		if _, overlaps := b.overlays.published[i].first(r); !overlaps {
			continue
		}
		o := b.ownOverlays().published[i]
		later := ranged[Revision]{keyRange: r, value: b.Skip()}
		o.superseded.overwrite(later, func(low string) { b.saveSuperseded(o, low) })
		found = true
	}
	return found
}

// ownOverlays returns the batch's overlays as a set that no reader has.
func (b *Batch) ownOverlays() *overlaySet {
	if !b.ownsOverlays {
		b.overlays = b.overlays.clone()
		b.ownsOverlays = true
	}
	return &b.overlays
}

func newOverlay(id string) *overlay {
	return &overlay{id: id, superseded: newRangeMap[Revision]()}
}

func (o *overlay) job() Job {
	return Job(binary.BigEndian.AppendUint64([]byte{OverlayJob}, uint64(o.rev)))
}
