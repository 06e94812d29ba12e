package store

import "bytes"

// An overlayMerge is the state by which a Cursor merges overlays with the stored keys.
type overlayMerge struct {
	// place is where the cursor goes on, as an argument of Seek.
	place []byte

	// The next stored key and its item, if isAhead. A nil key is the end.
	isAhead bool
	key     []byte
	item    Item
}

// mergeOverlays makes a new cursor show the overlays, if any reaches into its range.
func (c *Cursor) mergeOverlays() {
	r := keyRange{low: asString(c.low), high: asString(c.high)}
	for _, o := range c.view.overlays.published {
		if _, overlaps := o.first(r); overlaps {
			c.merge = &overlayMerge{place: bytes.Clone(c.start())}
			return
		}
	}
}

// nextMerged is Next for a cursor that shows overlays.
func (c *Cursor) nextMerged() bool {
	m := c.merge
	for {
		if !m.isAhead {
			m.key, m.item = c.nextStored()
			m.isAhead = true
		}
		key := c.nearestWithOverlays(m.key)
		if key == nil {
			return false
		}
		c.view.spend(len(key))
		c.passMerged(key)
		isStored := bytes.Equal(key, m.key)
		m.isAhead = !isStored

		item, exists, covered := c.view.overlaid(key)
		if !covered {
			item, exists = m.item, isStored
		}
		if exists {
			c.key = key
			c.item = item
			return true
		}
	}
}

// nearestWithOverlays returns the first, in the cursor's direction, of stored and the
// keys at which the overlays' next mutations begin. stored and the result may be nil.
func (c *Cursor) nearestWithOverlays(stored []byte) []byte {
	nearest := stored
	for _, o := range c.view.overlays.published {
		next, found := c.nextMutation(o)
		if found && c.inRange(next.Key) && (nearest == nil || c.precedes(next.Key, nearest)) {
			nearest = next.Key
		}
	}
	return nearest
}

// nextMutation returns the first mutation of o that lies wholly ahead of the cursor.
// One that the cursor is inside deletes a range, and so has no key to offer.
func (c *Cursor) nextMutation(o *overlay) (Mutation, bool) {
	place := asString(c.merge.place)
	if c.reverse {
		m, found := o.lastBefore(place)
		return m, found && m.endsAfter(o.from)
	}
	m, found := o.first(keyRange{low: place})
	if found && asString(m.Key) < place {
		return o.first(keyRange{low: asString(m.End)})
	}
	return m, found
}

// passMerged moves the place past key.
func (c *Cursor) passMerged(key []byte) {
	m := c.merge
	m.place = append(m.place[:0], key...)
	if !c.reverse {
		m.place = append(m.place, 0)
	}
}
