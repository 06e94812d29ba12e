package store

import "slices"

// A scan of a past revision reads the dead space, for the keys that were deleted
// since. But the dead space also holds every earlier deletion in the history, and
// at the head of a queue those are nearly all. So once a cursor has passed more of
// them than there are changes since, it finds the few that it needs in the history.

// deletionsBetweenChecks is how often a cursor compares the two.
const deletionsBetweenChecks = 16

// passInvisible notes that the view has no value for the key that the cursor has just passed.
func (c *Cursor) passInvisible(key []byte, newest version) {
	v := c.view
	if newest.live || newest.rec.rev() > v.pos.Rev {
		return
	}
	c.oldDeletions++
	isDue := c.oldDeletions%deletionsBetweenChecks == 0
	if isDue && c.oldDeletions > v.historyCost(v.pos.Rev) {
		c.narrowDead()
		c.seekPast(onlyKey(key))
	}
}

// narrowDead replaces the sources of the dead space with one that has only the
// deletions after the view's revision. A seek must follow.
func (c *Cursor) narrowDead() {
	v := c.view
	recent := newLayer()
	v.eachUndoUpTo(v.pos.Rev+1, v.latest.lastDelete, func(_ Revision, u undo) bool {
		if !u.deleted || !c.inRange(u.key) {
			return true
		}
		if rec := v.find(dead, u.key); rec != nil {
			recent.trees[dead].Set(asString(u.key), asString(rec))
		}
		return true
	})
	c.sources = slices.DeleteFunc(c.sources, func(s source) bool { return s.space == dead })
	narrowed := source{space: dead, level: inActive, private: true}
	narrowed.useLayer(recent)
	c.sources = append(c.sources, narrowed)
}
