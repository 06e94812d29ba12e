package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"kvd/internal/codec"
)

// The key of an overlay's unversioned entry is overlayPrefix, the id with its length,
// and one of these. They are part of the store's format.
const (
	overlayState      = 'h' // alone -> see saveOverlay
	overlayPart       = 'p' // the part's number -> its mutations
	overlaySuperseded = 's' // the first key of a range -> its revision and its end
)

func (o *overlay) key(kind byte) []byte {
	key := codec.AppendBytes([]byte{overlayPrefix}, o.id)
	return append(key, kind)
}

func (o *overlay) partKey(p *part) []byte {
	return binary.BigEndian.AppendUint32(o.key(overlayPart), p.number)
}

// saveOverlay stores all of o but its parts and its superseded ranges: the revision and
// the growth, and then the rest of the forecast while it is staged, or else the job's place.
func (b *Batch) saveOverlay(o *overlay) {
	entry := codec.AppendUints(nil, uint64(o.rev))
	entry = binary.AppendVarint(entry, o.growth)
	if o.rev == 0 {
		entry = codec.AppendUints(entry, uint64(o.putBytes), uint64(o.freed))
	} else {
		entry = append(entry, o.from...)
	}
	b.PutUnversioned(o.key(overlayState), entry)
}

// saveSuperseded makes the unversioned entry for low agree with o.superseded.
func (b *Batch) saveSuperseded(o *overlay, low string) {
	key := append(o.key(overlaySuperseded), low...)
	b.spend(len(key))
	r, found := o.superseded.byLow.Get(low)
	if !found {
		b.DeleteUnversioned(key)
		return
	}
	entry := codec.AppendUints(nil, uint64(r.value))
	b.PutUnversioned(key, append(entry, r.high...))
}

// deleteOverlay deletes the entries of an overlay, but for its superseded ranges.
func (b *Batch) deleteOverlay(o *overlay) {
	for _, p := range o.parts {
		b.spend(0)
		b.DeleteUnversioned(o.partKey(p))
	}
	b.DeleteUnversioned(o.key(overlayState))
}

// loadOverlays reads the overlays from the unversioned entries of a file.
func loadOverlays(entries entryScanner) (set overlaySet) {
	var all []*overlay
	entries(overlayPrefix, func(key, entry []byte) {
		in := codec.NewReader(key)
		id := in.Text()
		if len(all) == 0 || all[len(all)-1].id != id {
			all = append(all, newOverlay(id))
		}
		kind := in.Byte()
		all[len(all)-1].load(kind, in.Rest(), entry)
	})
	for _, o := range all {
		if o.rev == 0 {
			set.staged = append(set.staged, o)
		} else {
			set.published = append(set.published, o)
		}
	}
	slices.SortFunc(set.staged, func(a, b *overlay) int { return cmp.Compare(a.id, b.id) })
	slices.SortFunc(set.published, func(a, b *overlay) int { return cmp.Compare(a.rev, b.rev) })
	return set
}

// load adds one entry to o. name is what follows the kind in its key.
func (o *overlay) load(kind byte, name, entry []byte) {
	in := codec.NewReader(entry)
	switch kind {
	case overlayState:
		o.rev = Revision(in.Uint())
		o.growth = in.Int()
		if o.rev == 0 {
			o.putBytes = int64(in.Uint())
			o.freed = int64(in.Uint())
		} else {
			o.from = string(in.Rest())
		}
	case overlayPart:
		o.parts = append(o.parts, indexPart(binary.BigEndian.Uint32(name), bytes.Clone(entry)))
	case overlaySuperseded:
		rev := Revision(in.Uint())
		r := keyRange{low: string(name), high: string(in.Rest())}
		o.superseded.put(ranged[Revision]{keyRange: r, value: rev})
	}
}
