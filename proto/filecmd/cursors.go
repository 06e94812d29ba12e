package filecmd

import (
	"errors"
	"slices"
	"sync"

	"kvd/store"
	"kvd/store/tree"
)

const (
	maxCursors = 256
	// maxCursorSize leaves out globs with hundreds of characters after a wildcard.
	maxCursorSize = 64 << 10
	// trailLength is how many pages a cursor can go back. It has to when entries
	// appear behind it, as the next offset then names one that it has passed.
	trailLength = 8
	// maxChanges keeps the view in which a cursor is corrected short.
	maxChanges = 8192
)

// Cursors remembers where pages stopped, so that asking for offset 0, 1, 2 and so
// on takes linear time in all. It never changes an answer: a cursor from an older
// revision is corrected by the changes since. The zero value is ready, and
// connections can share it.
type Cursors struct {
	mu    sync.Mutex
	all   []cursor
	floor int // the worth of the last one evicted
}

type cursor struct {
	trail []scan // by rising offset
	rev   store.Revision
	// worth is the cost of finding the place again, on top of floor. Evicting the
	// least keeps a large directory's cursor while its subdirectories come and go,
	// and still lets abandoned ones age out.
	worth int
}

func (cs *Cursors) keep(rev store.Revision, trail []scan) {
	trail = slices.Delete(trail, 0, max(len(trail)-trailLength, 0))
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if len(cs.all) == maxCursors {
		least := 0
		for i := range cs.all {
			if cs.all[i].worth < cs.all[least].worth {
				least = i
			}
		}
		cs.floor = cs.all[least].worth
		cs.all = slices.Delete(cs.all, least, least+1)
	}
	cs.all = append(cs.all, cursor{trail, rev, cs.floor + trail[len(trail)-1].offset})
}

// resume returns places in snap that are not past offset, the nearest last.
func (cs *Cursors) resume(backend Backend, snap *store.Snapshot, what subject, offset int) []scan {
	found, ok := cs.take(what, snap.Rev(), offset)
	if !ok || found.rev != snap.Rev() && found.correct(backend, snap) != nil {
		return nil
	}
	return slices.DeleteFunc(found.trail, func(s scan) bool { return s.offset > offset })
}

// take finds the cursor that saves most work, if any does.
func (cs *Cursors) take(what subject, rev store.Revision, offset int) (cursor, bool) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	// Passing a change costs about as much as passing an entry. The margin keeps
	// the start of a listing on a busy store from leaving a cursor at every page.
	best, bestCost := -1, offset+64
	for i, c := range cs.all {
		head := &c.trail[len(c.trail)-1]
		if head.subject != what || c.rev > rev || rev-c.rev > maxChanges || c.trail[0].offset > offset {
			continue
		}
		if cost := max(offset-head.offset, head.offset-offset) + int(rev-c.rev); cost < bestCost {
			best, bestCost = i, cost
		}
	}
	if best < 0 {
		return cursor{}, false
	}
	found := cs.all[best]
	if found.trail[len(found.trail)-1].offset == offset {
		cs.all = slices.Delete(cs.all, best, best+1)
	} else {
		found.trail = slices.Clone(found.trail) // it may be another client's next page
	}
	return found, true
}

// correct recounts the entries behind each place as of snap.
func (c *cursor) correct(backend Backend, snap *store.Snapshot) error {
	head := &c.trail[len(c.trail)-1]
	touched := map[string]bool{}
	err := snap.View(func(v *store.View) error {
		return v.ChangesAfter(c.rev, func(change store.Change) bool {
			if path, isFile := tree.PathOf(change.Key); isFile && (change.Deleted || !change.Existed) {
				if entry, ok := head.entryOf(path); ok && head.passed(entry) {
					touched[entry] = true
				}
			}
			return true
		})
	})
	if err != nil || len(touched) == 0 {
		return err
	}
	before, err := backend.PinAt(c.rev)
	if err != nil {
		return err
	}
	defer before.Release()
	for entry := range touched {
		if err := errors.Join(c.count(before, entry, -1), c.count(snap, entry, +1)); err != nil {
			return err
		}
	}
	return nil
}

// count adds delta to the places that have passed entry, if snap has it.
func (c *cursor) count(snap *store.Snapshot, entry string, delta int) error {
	return snap.View(func(v *store.View) error {
		if c.trail[0].has(v, entry) {
			for i := range c.trail {
				if c.trail[i].passed(entry) {
					c.trail[i].offset += delta
				}
			}
		}
		return nil
	})
}
