package store

import (
	"bytes"
)

// Cursor visits the keys of a range in one direction. It dies with its view,
// and in a batch also with the next write.
type Cursor struct {
	view      *View
	low, high []byte
	reverse   bool
	sources   []source // newest first within a space, live before dead
	key       []byte
	item      Item
}

// Scan returns a cursor before the first key with low <= key < high, or with
// reverse after the last. A nil high is open.
func (v *View) Scan(low, high []byte, reverse bool) *Cursor {
	if v.needsDead() {
		return v.scan(low, high, reverse, live, dead)
	}
	return v.scan(low, high, reverse, live)
}

// ScanSide is Scan over the unversioned entries.
func (v *View) ScanSide(low, high []byte) *Cursor { return v.scan(low, high, false, side) }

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

func (v *View) scan(low, high []byte, reverse bool, over ...space) *Cursor {
	defer v.store.guard()
	c := &Cursor{view: v, low: low, high: high, reverse: reverse, sources: make([]source, 0, 3*len(over))}
	for _, sp := range over {
		for _, l := range [...]*layer{v.store.active, v.store.frozen} {
			if l != nil && l.trees[sp].Len() > 0 {
				c.sources = append(c.sources, source{space: sp, tree: l.trees[sp].Iter()})
			}
		}
		c.sources = append(c.sources, source{space: sp, disk: v.begin().Bucket(spaceBuckets[sp]).Cursor()})
	}
	if reverse {
		c.Seek(high)
	} else {
		c.Seek(low)
	}
	return c
}

// Seek makes Next yield the first key at or after key, or in reverse the last
// key before it (nil is past every key), within the cursor's range.
func (c *Cursor) Seek(key []byte) {
	defer c.view.store.guard()
	if c.reverse && c.high != nil && (key == nil || bytes.Compare(key, c.high) > 0) {
		key = c.high
	}
	if !c.reverse && bytes.Compare(key, c.low) < 0 {
		key = c.low
	}
	for i := range c.sources {
		c.sources[i].seek(key, c.reverse)
	}
}

// Next moves to the next key and reports whether there is one.
func (c *Cursor) Next() bool {
	defer c.view.store.guard()
	for {
		key := c.nearest()
		if key == nil || bytes.Compare(key, c.low) < 0 || c.high != nil && bytes.Compare(key, c.high) >= 0 {
			return false
		}
		if item, ok := c.view.rewind(c.take(key), c.view.pos.Rev).item(); ok {
			c.key, c.item = key, item
			return true
		}
	}
}

// Key returns the current key, which stays valid for as long as the view.
func (c *Cursor) Key() []byte { return c.key }

// Item returns the current item, which stays valid for as long as the view.
func (c *Cursor) Item() Item { return c.item }

func (c *Cursor) nearest() []byte {
	var best []byte
	for i := range c.sources {
		key := c.sources[i].key
		if key != nil && (best == nil || (bytes.Compare(key, best) < 0) != c.reverse) {
			best = key
		}
	}
	return best
}

// take moves every source past key and returns the key's newest version.
func (c *Cursor) take(key []byte) version {
	var newest version
	var seen [spaces]bool
	for i := range c.sources {
		s := &c.sources[i]
		if !bytes.Equal(s.key, key) {
			continue
		}
		if !seen[s.space] && newest.rec == nil && len(s.rec) > 0 {
			newest = version{s.rec, s.space != dead}
			if s.disk != nil {
				checked(key, s.rec)
			}
		}
		seen[s.space] = true
		s.step(c.reverse)
	}
	return newest
}
