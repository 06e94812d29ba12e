package service

import (
	"slices"
	"sync"

	"kvd/store"
	"kvd/store/tree"
)

const (
	maxCursors = 256
	// trailLength is how many pages a cursor can go back. It has to go back when
	// entries are created before its place, as the next offset then names an entry
	// that it has passed.
	trailLength = 8
	// maxChanges is how many revisions old a cursor may be, and still be corrected.
	maxChanges = 8192
	// changesPerView keeps the views in which a cursor is corrected short.
	changesPerView = 256
	// resumeMargin is how much dearer than a fresh start a cursor may be, and still
	// be used. Without it, the first pages of a listing on a busy store would each
	// leave a cursor behind.
	resumeMargin = 64
)

// Cursors remembers where pages stopped. Doozer's clients list a directory by
// asking for offset 0, 1, 2 and so on, which would take quadratic time if each
// request counted from the beginning.
//
// A cursor never changes an answer. One from an older revision is first corrected:
// each entry that has since been created or deleted before its place moves its
// offset by one. The zero value is ready, and connections can share it.
type Cursors struct {
	mu    sync.Mutex
	all   []cursor
	floor int // the worth of the last cursor that was evicted
}

// cursor is the places at which the latest pages of one listing stopped.
type cursor struct {
	trail []scan // by rising offset
	rev   store.Revision
	// worth is the cost of finding the place again, plus the floor when the cursor
	// was kept. The cursor of least worth is evicted first. So a large directory
	// keeps its cursor while those of its subdirectories come and go, and the
	// rising floor still ages out a cursor that was abandoned.
	worth int
}

// head returns the furthest place.
func (c *cursor) head() *scan { return &c.trail[len(c.trail)-1] }

// keep remembers the last places of trail, which are those of revision rev.
func (cs *Cursors) keep(rev store.Revision, trail []scan) {
	c := cursor{trail: slices.Delete(trail, 0, max(len(trail)-trailLength, 0)), rev: rev}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if len(cs.all) == maxCursors {
		cs.evict()
	}
	c.worth = cs.floor + c.head().offset
	cs.all = append(cs.all, c)
}

func (cs *Cursors) evict() {
	least := 0
	for i := range cs.all {
		if cs.all[i].worth < cs.all[least].worth {
			least = i
		}
	}
	cs.floor = cs.all[least].worth
	cs.all = slices.Delete(cs.all, least, least+1)
}

// resume returns places in snapshot that are not past offset, the nearest last.
// If it returns none, the listing starts from the beginning.
func (cs *Cursors) resume(st *store.Store, snapshot *store.Snapshot, what subject, offset int) []scan {
	c, ok := cs.take(what, snapshot.Rev(), offset)
	if !ok {
		return nil
	}
	if c.rev != snapshot.Rev() {
		if err := c.correct(st, snapshot); err != nil {
			return nil
		}
	}
	return slices.DeleteFunc(c.trail, func(s scan) bool { return s.offset > offset })
}

// take finds the cursor that saves most work, if any does.
func (cs *Cursors) take(what subject, rev store.Revision, offset int) (cursor, bool) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	best := -1
	bestCost := offset + resumeMargin
	for i := range cs.all {
		c := &cs.all[i]
		head := c.head()
		changes := rev - c.rev
		canCorrect := changes >= 0 && changes <= maxChanges
		if head.subject != what || !canCorrect || c.trail[0].offset > offset {
			continue
		}
		// Passing a change costs about as much as passing an entry.
		cost := max(offset-head.offset, head.offset-offset) + int(changes)
		if cost < bestCost {
			best = i
			bestCost = cost
		}
	}
	if best < 0 {
		return cursor{}, false
	}
	c := cs.all[best]
	if c.head().offset == offset {
		cs.all = slices.Delete(cs.all, best, best+1)
	} else {
		c.trail = slices.Clone(c.trail) // the original may be another client's next page
	}
	return c, true
}

// correct brings the offset of each place from the cursor's revision to that of now.
func (c *cursor) correct(st *store.Store, now *store.Snapshot) error {
	touched, err := c.touchedEntries(now)
	if err != nil || len(touched) == 0 {
		return err
	}
	before, err := st.PinAt(c.rev)
	if err != nil {
		return err
	}
	defer before.Release()
	for entry := range touched {
		if err := c.shift(before, entry, -1); err != nil {
			return err
		}
		if err := c.shift(now, entry, +1); err != nil {
			return err
		}
	}
	return nil
}

// touchedEntries returns the passed entries at or below which a file has been
// created or deleted since the cursor's revision.
func (c *cursor) touchedEntries(now *store.Snapshot) (map[string]bool, error) {
	head := c.head()
	touched := map[string]bool{}
	for rev := c.rev; rev < now.Rev(); rev += changesPerView {
		paths, err := createdOrDeleted(now, rev, rev+changesPerView)
		if err != nil {
			return nil, err
		}
		for _, path := range paths { // outside the view, since a glob can be slow to match
			if entry, ok := head.entryOf(path); ok && head.passed(entry) {
				touched[entry] = true
			}
		}
	}
	return touched, nil
}

// createdOrDeleted returns the files that were created or deleted after one revision
// and up to another.
func createdOrDeleted(now *store.Snapshot, after, last store.Revision) ([]string, error) {
	var paths []string
	err := now.View(func(v *store.View) error {
		return v.ChangesAfter(after, func(change store.Change) bool {
			path, isFile := tree.PathOf(change.Key)
			overwritten := change.Existed && !change.Deleted
			if isFile && !overwritten && change.Rev <= last {
				paths = append(paths, path)
			}
			return change.Rev < last
		})
	})
	return paths, err
}

// shift adds delta to the offset of each place that has passed entry, if snapshot
// has that entry.
func (c *cursor) shift(snapshot *store.Snapshot, entry string, delta int) error {
	return snapshot.View(func(v *store.View) error {
		if !c.head().has(v, entry) {
			return nil
		}
		for i := range c.trail {
			if c.trail[i].passed(entry) {
				c.trail[i].offset += delta
			}
		}
		return nil
	})
}
