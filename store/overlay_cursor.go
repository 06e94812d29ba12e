package store

import "bytes"

// An overlayMerge is the state by which a Cursor merges overlays with the stored keys.
type overlayMerge struct {
	// place is where the cursor goes on, as an argument of Seek.
	place []byte
	// limit is the overlays' next key, or nil. The search for a stored key stops there.
	// To a snapshot, all that a job has written since is invisible, and each short
	// scan would otherwise pass over the rest of that.
	limit []byte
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
	for {
		c.merge.limit = c.nextOverlayKey()
		key, item := c.nextStored()
		exists := key != nil
		if !exists {
			key = c.merge.limit
		}
		if key == nil {
			return false
		}
		c.view.spend(len(key))
		c.passMerged(key)

		laid, isPut, covered := c.view.overlaid(key)
		if covered {
			item, exists = laid, isPut
		}
		if exists {
			c.key = key
			c.item = item
			return true
		}
	}
}

// isPastLimit reports whether a stored key has to wait for a key of the overlays.
func (c *Cursor) isPastLimit(key []byte) bool {
	return c.merge != nil && c.merge.limit != nil && c.precedes(c.merge.limit, key)
}

// nextOverlayKey returns the first, in the cursor's direction, of the keys at which the
// overlays' next mutations begin. It returns nil if the range has none.
func (c *Cursor) nextOverlayKey() (nearest []byte) {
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
