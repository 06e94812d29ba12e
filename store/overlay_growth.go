package store

// unknownBytes stands for an amount that would take too long to count. No store holds as much.
const unknownBytes = 1 << 60

// A forecast says what a staged overlay will do to the live bytes. It takes credit for
// the values that the overlay replaces, and loses that when another change frees them
// first. Otherwise any number of overlays could each spend the same room. In doubt it
// overstates the growth.
type forecast struct {
	// growth is what the mutations that are yet to be written will add.
	growth int64
	// putBytes is the growth without any credit.
	putBytes int64
	// freed sums what the keys that shrink will lose.
	freed int64
}

// added returns the most that the keys which grow will gain.
func (f forecast) added() int64 { return min(f.growth+f.freed, f.putBytes) }

// forecastWith returns f with one more mutation. The deletion of a range gets no credit.
func (v *View) forecastWith(f forecast, m Mutation) forecast {
	if m.isRange() {
		f.freed = unknownBytes
		return f
	}
	var size int64
	if !m.Deletes {
		size = int64(len(m.Key) + len(m.Value))
	}
	growth := size - int64(v.VisibleBytes(m.Key))
	f.growth += growth
	f.putBytes += size
	f.freed = min(f.freed+max(0, -growth), unknownBytes)
	return f
}

// reviseForecastsAt must precede a change after which key counts size bytes.
func (b *Batch) reviseForecastsAt(key []byte, size int) {
	for i, o := range b.overlays.staged {
		if _, found := o.at(asString(key)); found {
			b.withdrawCredit(i, int64(b.VisibleBytes(key)-size))
		}
	}
}

// reviseForecastsIn is for a change that frees at most so many bytes, somewhere in r.
func (b *Batch) reviseForecastsIn(r keyRange, freed int64) {
	for i, o := range b.overlays.staged {
		if _, overlaps := o.first(r); overlaps {
			b.withdrawCredit(i, freed)
		}
	}
}

// reviseFreedIn is for a change that adds at most so many bytes, somewhere in r. A staged
// overlay may free them again, and must then withdraw the others' credit for them.
func (b *Batch) reviseFreedIn(r keyRange, added int64) {
	if added <= 0 {
		return
	}
	for i := range b.overlays.staged {
		if _, overlaps := b.overlays.staged[i].first(r); !overlaps {
			continue
		}
		o := b.ownOverlays().staged[i]
		o.freed = min(o.freed+added, unknownBytes)
		b.saveOverlay(o)
	}
}

// withdrawCredit raises the growth of the staged overlay at index i. Negative bytes,
// for a value that has grown, lower it.
func (b *Batch) withdrawCredit(i int, bytes int64) {
	before := b.overlays.staged[i].forecast
	growth := min(before.growth+bytes, before.putBytes)
	if growth == before.growth {
		return
	}
	o := b.ownOverlays().staged[i]
	o.growth = growth
	o.freed = min(o.freed+max(0, -bytes), unknownBytes)
	b.saveOverlay(o)
}

// PromisedBytes returns about what the overlays are yet to add to Position.LiveBytes.
func (v *View) PromisedBytes() (bytes int64) {
	for _, o := range v.overlays.published {
		bytes += max(0, o.growth)
	}
	return bytes
}
