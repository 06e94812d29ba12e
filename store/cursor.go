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
	key       []byte
	item      Item
}

// Scan returns a cursor over the keys with low <= key < high. It stands before
// the first of them, or with reverse after the last. A nil high is open.
func (v *View) Scan(low, high []byte, reverse bool) *Cursor {
	if v.needsDead() {
		return v.scan(low, high, reverse, live, dead)
	}
	return v.scan(low, high, reverse, live)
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

func (v *View) scan(low, high []byte, reverse bool, spaces ...space) *Cursor {
	defer v.store.fatalOnDamage()
	c := &Cursor{
		view:    v,
		low:     low,
		high:    high,
		reverse: reverse,
		sources: make([]source, 0, 3*len(spaces)), // two layers and the file
	}
	for _, sp := range spaces {
		for _, l := range [...]*layer{v.store.active, v.store.frozen} {
			if l != nil && l.trees[sp].Len() > 0 {
				c.sources = append(c.sources, source{space: sp, tree: l.trees[sp].Iter()})
			}
		}
		disk := v.readTx().Bucket(spaceBuckets[sp]).Cursor()
		c.sources = append(c.sources, source{space: sp, disk: disk})
	}
	if reverse {
		c.Seek(high)
	} else {
		c.Seek(low)
	}
	return c
}

// Seek makes Next yield the first key of the range that is at or after key. In
// reverse it yields the last one before key, and a nil key is past every other.
func (c *Cursor) Seek(key []byte) {
	defer c.view.store.fatalOnDamage()
	if c.reverse {
		if c.high != nil && (key == nil || bytes.Compare(key, c.high) > 0) {
			key = c.high
		}
		for i := range c.sources {
			c.sources[i].seekBefore(key)
		}
		return
	}
	if bytes.Compare(key, c.low) < 0 {
		key = c.low
	}
	for i := range c.sources {
		c.sources[i].seek(key)
	}
}

// Next moves to the next key and reports whether there is one.
func (c *Cursor) Next() bool {
	defer c.view.store.fatalOnDamage()
	for {
		key := c.nearestKey()
		if key == nil || !c.inRange(key) {
			return false
		}
		newest := c.consume(key)
		item, ok := c.view.rewind(newest, c.view.pos.Rev).item()
		if ok {
			c.key = key
			c.item = item
			return true
		}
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

// consume moves every source past key, and returns the key's newest version.
// Within a space only the newest source that has the key counts, even if what
// it has is a tombstone.
func (c *Cursor) consume(key []byte) version {
	var newest version
	var shadowed [spaceCount]bool
	for i := range c.sources {
		s := &c.sources[i]
		if !bytes.Equal(s.key, key) {
			continue
		}
		if !shadowed[s.space] && newest.rec == nil && len(s.rec) > 0 {
			if s.disk != nil {
				mustBeIntact(key, s.rec)
			}
			newest = version{rec: s.rec, live: s.space != dead}
		}
		shadowed[s.space] = true
		if c.reverse {
			s.prev()
		} else {
			s.next()
		}
	}
	return newest
}
