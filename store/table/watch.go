package table

import "kvd/store"

// Watch fails a commit if any cell of Span was written after revision Since.
type Watch struct {
	Span
	Since store.Revision
}

// HasConflict reports whether any of c's watches has fired, or is too old to tell.
func (c *Commit) HasConflict(v *store.View) bool {
	ranges := make([]store.Watch, len(c.Watches))
	for i, w := range c.Watches {
		ranges[i] = store.Watch{Low: w.Low, High: w.High, Since: w.Since}
	}
	return v.AnyChanged(ranges)
}

// RenewWatches reports whether none of c's watches has fired, as of a view of the
// newest state. If so it moves them up to the view's revision, which changes no
// outcome, and leaves Apply only the changes since then to look at.
func (c *Commit) RenewWatches(v *store.View) bool {
	if c.HasConflict(v) {
		return false
	}
	for i := range c.Watches {
		c.Watches[i].Since = max(c.Watches[i].Since, v.Rev())
	}
	return true
}
