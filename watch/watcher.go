package watch

import (
	"kvd/store"
	"kvd/store/tree"
)

// pollEvents bounds the events that one Poll takes from the ring.
const pollEvents = 32

// Watcher is one stream of changes.
//
// It gets its events from its group's queue if it can, and else from the store's
// history. One number, next, joins the two without a gap or a repeat: every matching
// change before that revision has been delivered, and none from it on.
//
// The hub knows from which revision on the queue is complete, and the watcher is
// behind while next is before that. Each Poll then replays some history and raises
// next. The store is written before the hub is told, so the replay may deliver
// changes that are yet to be published. The watcher skips those when they come to the
// queue, because they are before next.
//
// A watcher that has had everything goes to sleep, in the same hold of the hub's lock
// in which it finds that out. It is then in two wait lists: its group's, which a
// matching event wakes, and the hub's, which is woken when events are not routed.
//
// next also rises over revisions that did not match. Otherwise a watcher of a quiet
// path could fall behind to a revision that has long left the history, and fail
// although it has missed nothing.
type Watcher struct {
	hub     *Hub
	waiters *waiters
	group   *group
	wake    func()

	// These are guarded by hub.mu.
	next           store.Revision
	inGroup, inHub place // while it is asleep
	polled         bool  // no wake comes before the first Poll
	closed         bool
}

// Poll yields the next few events, perhaps none, stopping after one for which
// yield returns false. yield must not block or use the store, and an event's
// Value is valid only during the call. Only one goroutine may poll.
//
// If more is true, no wake will come, and the caller must Poll again. An error
// ends the stream: ErrCompacted if the watcher fell behind the history, or what
// was given to Hub.Fail, such as ErrUnavailable when the node has no leader.
func (w *Watcher) Poll(yield func(tree.Event) bool) (more bool, err error) {
	var buf [pollEvents]tree.Event
	w.hub.mu.Lock()
	w.polled = true
	w.stopSleeping()
	pending, behind := w.pending()
	ready := buf[:min(len(pending), pollEvents)]
	for i := range ready {
		ready[i] = w.hub.ring.at(pending[i].position)
	}
	next := w.next
	err = w.waiters.err
	w.hub.mu.Unlock()
	if err != nil {
		return false, err
	}

	if behind {
		next, err = w.replay(next, yield)
		if err != nil {
			w.Close()
			return false, err
		}
	}
	for _, e := range ready {
		next = e.Rev + 1
		if !yield(e) {
			break
		}
	}
	return w.finishPoll(next), nil
}

// pending returns the events that wait for the watcher in the ring, or reports that it
// is behind. It raises next over revisions that did not match. The caller holds hub.mu.
func (w *Watcher) pending() (events []queued, behind bool) {
	if w.closed || w.waiters.err != nil {
		return nil, false // the hub no longer routes to it
	}
	if w.next < max(w.group.queuedFrom, w.waiters.routedFrom) {
		return nil, true
	}
	events = w.group.from(w.next)
	if len(events) == 0 {
		w.next = max(w.next, w.hub.rev+1)
		return nil, false
	}
	w.next = events[0].rev
	if events[0].position < w.hub.ring.start {
		return nil, true
	}
	return events, false
}

// finishPoll records that all changes before next were delivered, and reports whether
// Poll has more to do. The hub was unlocked during the delivery, so the watcher may
// have fallen behind or failed meanwhile.
func (w *Watcher) finishPoll(next store.Revision) (more bool) {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	w.next = max(w.next, next)
	if w.closed {
		return false
	}
	pending, behind := w.pending()
	if len(pending) > 0 || behind || w.waiters.err != nil {
		return true
	}
	w.sleep()
	return false
}

// sleep puts a watcher that has had everything in its wait lists. The caller holds hub.mu.
func (w *Watcher) sleep() {
	g := w.group
	w.inGroup.join(&g.asleep, w)
	w.inHub.join(&w.waiters.asleep, w)
	if len(g.asleep.places) == g.watchers {
		g.restartAfter(w.hub.rev) // they have all had the queue
	}
}

func (w *Watcher) isAsleep() bool { return w.inGroup.list != nil }

// skipSleep raises next over the revisions that a sleeping watcher was right to miss:
// those before the first cause to wake it. The caller holds hub.mu.
func (w *Watcher) skipSleep() {
	first := w.hub.rev + 1
	for _, list := range [...]*waitList{w.inGroup.list, w.inHub.list} {
		if list.wokenAt != 0 {
			first = min(first, list.wokenAt)
		}
	}
	w.next = max(w.next, first)
}

// stopSleeping takes the watcher out of its wait lists, if it is in them. The caller
// holds hub.mu.
func (w *Watcher) stopSleeping() {
	if w.isAsleep() {
		w.skipSleep()
		w.inGroup.leave()
		w.inHub.leave()
	}
}

// replay yields some matching changes from the history, and returns the
// revision at which to continue.
func (w *Watcher) replay(from store.Revision, yield func(tree.Event) bool) (store.Revision, error) {
	var next store.Revision
	err := w.hub.store.View(func(v *store.View) (err error) {
		next, err = v.Replay(from, w.group.glob.Matcher(), func(c store.Change) bool {
			return yield(eventOf(c))
		})
		return err
	})
	return next, err
}

// eventOf decodes a change to a file's key.
func eventOf(c store.Change) tree.Event {
	path, _ := tree.PathOf(c.Key)
	e := tree.Event{Rev: c.Rev, Path: path, Deleted: c.Deleted}
	if !c.Deleted {
		e.Value = tree.FileOf(store.Item{Value: c.Value}).Value
	}
	return e
}

// Delivered returns a revision up to which Poll has yielded every matching change.
func (w *Watcher) Delivered() store.Revision {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	if w.isAsleep() {
		w.skipSleep()
	}
	return w.next - 1
}

// Close ends the stream. It may be called at any time, even from Poll's yield.
// A wake that is under way may still arrive.
func (w *Watcher) Close() {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	if w.closed {
		return
	}
	w.closed = true
	w.stopSleeping()
	w.waiters.watchers--
	w.group.watchers--
	if w.group.watchers == 0 {
		w.waiters.index.remove(w.group)
	}
}
