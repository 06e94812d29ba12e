package table

import "kvd/store"

// PutBytes returns about the size of the cells that c puts, without credit for what
// they replace. It is what the first version counts against the quota.
func (c *Commit) PutBytes() int64 {
	var total int64
	for i := range c.Writes {
		w := &c.Writes[i]
		if w.isPut() {
			total += int64(len(c.Keyspace) + w.Size())
		}
	}
	return total
}

// Fits reports whether c adds at most room to the live bytes, or nothing at all.
func (c *Commit) Fits(v *store.View, room int64) bool {
	// This spares nearly every commit the lookups. Escaping at most doubles a key,
	// and its separators are shorter than the timestamp.
	if 2*c.PutBytes() <= max(room, 0) {
		return true
	}
	return c.growth(v) <= max(room, 0)
}

// growth returns what c adds to the live bytes, which may be negative. It gives credit
// for the cells that c names, and none for the deletion of keys, which no front-end
// sends together with a put.
func (c *Commit) growth(v *store.View) (total int64) {
	sizes := make(map[string]int, len(c.Writes)) // of the cells that c has written so far
	for i := range c.Writes {
		w := &c.Writes[i]
		if !w.namesCell() {
			continue
		}
		key := Table{Keyspace: c.Keyspace, Name: w.Table}.CellKey(w.Key, w.Column)
		before, isRepeat := sizes[string(key)]
		if !isRepeat {
			before = v.VisibleBytes(key)
		}
		after := 0
		if w.isPut() {
			after = len(key) + timestampSize + len(w.Value)
		}
		sizes[string(key)] = after
		total += int64(after - before)
	}
	return total
}
