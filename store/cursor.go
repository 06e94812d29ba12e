package store

import "bytes"

// Cursor visits the keys of a range in one direction, by merging the layers
// with the file. It is valid until its view ends, and in a batch only until the
// next write.
type Cursor struct {
	view      *View
	low, high []byte
	reverse   bool
	sources   []source // live before dead, and newest first within a space
	hasGaps   bool     // some layer has a gap in the range
	unchecked bool     // the caller tests the checksums
	// oldDeletions counts the keys that it has passed which were deleted before the
	// view's revision. See narrowDead.
	oldDeletions int
	merge        *overlayMerge // nil unless an overlay reaches into the range

	key  []byte
	item Item
}

// Scan returns a cursor over the keys with low <= key < high. It stands before
// the first of them, or with reverse after the last. A nil high is open.
func (v *View) Scan(low, high []byte, reverse bool) *Cursor {
	spaces := []space{live, dead}
	if !v.needsDead() {
		spaces = spaces[:1]
	}
	c := v.scan(low, high, reverse, spaces...)
	c.mergeOverlays()
	return c
}

// ScanUnversioned is a forward Scan over the unversioned entries.
func (v *View) ScanUnversioned(low, high []byte) *Cursor {
	return v.scan(low, high, false, unversioned)
}

// PrefixEnd returns the first key after all that start with prefix, or nil if there is none.
func PrefixEnd(prefix []byte) []byte {
	for n := len(prefix); n > 0; n-- {
		if prefix[n-1] != 0xff {
			end := bytes.Clone(prefix[:n])
			end[n-1]++
			return end
		}
	}
	return nil
}

// scanVersions returns a forward cursor for nextVersion.
func (v *View) scanVersions(r keyRange, spaces ...space) *Cursor {
	low, high := r.bounds()
	return v.scan(low, high, false, spaces...)
}

func (v *View) scan(low, high []byte, reverse bool, spaces ...space) *Cursor {
	defer v.store.fatalOnDamage()
	v.scannedFrom = low
	c := &Cursor{
		view:    v,
		low:     low,
		high:    high,
		reverse: reverse,
		sources: make([]source, 0, 3*len(spaces)), // two layers and the file
	}
	for _, sp := range spaces {
		c.addLayer(sp, inActive, v.active)
		c.addLayer(sp, inFrozen, v.frozen)
		disk := v.readTx().Bucket(spaceBuckets[sp]).Cursor()
		c.sources = append(c.sources, source{space: sp, level: inFile, disk: disk})
	}
	c.Seek(c.start())
	return c
}

// start returns the argument of Seek that leads to the beginning of the range.
func (c *Cursor) start() []byte {
	if c.reverse {
		return c.high
	}
	return c.low
}

// addLayer adds one space of a layer, which may be nil, to the sources.
func (c *Cursor) addLayer(sp space, at level, l *layer) {
	if l == nil {
		return
	}
	_, hasGap := l.gaps[sp].first(keyRange{low: asString(c.low), high: asString(c.high)})
	c.hasGaps = c.hasGaps || hasGap
	if l.trees[sp].Len() > 0 {
		s := source{space: sp, level: at}
		s.useLayer(l)
		c.sources = append(c.sources, s)
	}
}

// Seek makes Next yield the first key of the range that is at or after key. In
// reverse it yields the last one before key, and a nil key is past every other.
func (c *Cursor) Seek(key []byte) {
	isBeforeStart := bytes.Compare(key, c.low) < 0
	if c.reverse {
		isBeforeStart = c.high != nil && (key == nil || bytes.Compare(key, c.high) > 0)
	}
	if isBeforeStart {
		key = c.start()
	}
	if c.merge != nil {
		c.merge.place = append(c.merge.place[:0], key...)
	}
	c.seekStored(key)
}

// seekStored is Seek for the stored keys, and for a key that is not before the start.
func (c *Cursor) seekStored(key []byte) {
	defer c.view.store.fatalOnDamage()
	c.view.spend(len(key))
	for i := range c.sources {
		// The nodes that an iterator has reached stay as they are when the view
		// detaches. But a seek starts at the root, which the writer replaces.
		s := &c.sources[i]
		if s.level == inActive && s.layer != c.view.active && !s.private {
			s.useLayer(c.view.active)
		}
		if c.reverse {
			s.seekBefore(key)
		} else {
			s.seek(key)
		}
	}
}

// Next moves to the next key and reports whether there is one.
func (c *Cursor) Next() bool {
	if c.merge != nil {
		return c.nextMerged()
	}
	c.key, c.item = c.nextStored()
	return c.key != nil
}

// nextStored moves to the next key that the view shows without its overlays, and
// returns a nil key at the end or at the limit of its overlayMerge.
func (c *Cursor) nextStored() ([]byte, Item) {
	v := c.view
	for {
		key, newest := c.nextVersion()
		if key == nil {
			return nil, Item{}
		}
		m, isMasked := c.maskAt(key)
		if isMasked && m.value.hidesAll() {
			c.seekPast(m.keyRange)
			continue
		}
		item, ok := v.rewind(newest, v.pos.Rev).item()
		if !ok {
			c.passInvisible(key, newest)
			continue
		}
		if isMasked {
			item, ok = m.value.show(item)
		}
		if ok {
			return key, item
		}
	}
}

// maskAt returns the mask over key. Unversioned entries have none.
func (c *Cursor) maskAt(key []byte) (mask, bool) {
	if c.sources[0].space == unversioned {
		return mask{}, false
	}
	return c.view.masks.at(asString(key))
}

// nextVersion moves to the next key that has a record, whatever the view's revision
// and masks. It returns the key's newest version, or a nil key at the end.
func (c *Cursor) nextVersion() ([]byte, version) {
	defer c.view.store.fatalOnDamage()
	for {
		key := c.nearestKey()
		if key == nil || !c.inRange(key) || c.isPastLimit(key) {
			return nil, version{}
		}
		newest := c.consume(key)
		c.view.spend(len(key) + len(newest.rec))
		if newest.rec != nil {
			return key, newest
		}
	}
}

// seekPast skips a range that has both its bounds.
func (c *Cursor) seekPast(r keyRange) {
	if c.reverse {
		c.seekStored(asBytes(r.low))
	} else {
		c.seekStored(asBytes(r.high))
	}
}

// Key returns the current key, which stays valid for as long as the view.
func (c *Cursor) Key() []byte { return c.key }

// Item returns the current item, which stays valid for as long as the view.
func (c *Cursor) Item() Item { return c.item }

func (c *Cursor) inRange(key []byte) bool {
	return bytes.Compare(key, c.low) >= 0 && (c.high == nil || bytes.Compare(key, c.high) < 0)
}

// nearestKey returns the first key, in the cursor's direction, at which any
// source stands. It returns nil if all have ended.
func (c *Cursor) nearestKey() []byte {
	var nearest []byte
	for i := range c.sources {
		key := c.sources[i].key
		if key != nil && (nearest == nil || c.precedes(key, nearest)) {
			nearest = key
		}
	}
	return nearest
}

// precedes reports whether the cursor visits a before b.
func (c *Cursor) precedes(a, b []byte) bool {
	if c.reverse {
		return bytes.Compare(a, b) > 0
	}
	return bytes.Compare(a, b) < 0
}

// consume moves every source past key, and returns the key's newest version,
// which has no record if the key lies in a gap.
func (c *Cursor) consume(key []byte) version {
	var newest version
	for i := range c.sources {
		s := &c.sources[i]
		if !bytes.Equal(s.key, key) {
			continue
		}
		if hiding, hidden := c.gapOver(s); hidden {
			s.skip(hiding.keyRange, c.reverse)
			continue
		}
		if newest.rec == nil {
			if s.disk != nil && !c.unchecked {
				mustBeIntact(key, s.rec)
			}
			newest = version{rec: s.rec, live: s.space != dead}
		}
		s.step(c.reverse)
	}
	return newest
}

// gapOver returns the gap, if any, by which a newer layer hides the key at which s stands.
func (c *Cursor) gapOver(s *source) (gap, bool) {
	if !c.hasGaps || s.level == inActive {
		return gap{}, false
	}
	hiding, hidden := c.view.active.gapAt(s.space, s.key)
	if hidden || s.level == inFrozen {
		return hiding, hidden
	}
	return c.view.frozen.gapAt(s.space, s.key)
}
